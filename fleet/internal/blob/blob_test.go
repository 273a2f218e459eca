package blob_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	"sm-agent/fleet/internal/blob"
	"sm-agent/fleet/internal/core"
	ft "sm-agent/fleet/internal/fleettest"
)

// fakeS3 returns the query of a stand-in for S3, which has the bucket "fleet" and checks no signature.
func fakeS3(t *testing.T) string {
	t.Setenv("AWS_ACCESS_KEY_ID", "key")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "secret")
	backend := s3mem.New()
	ft.Check(t, backend.CreateBucket("fleet"))
	s3 := httptest.NewServer(gofakes3.New(backend).Server())
	t.Cleanup(s3.Close)
	return "?region=local&endpoint=" + s3.URL
}

func onEachStore(t *testing.T, test func(*testing.T, blob.Store)) {
	for name, location := range map[string]string{"directory": t.TempDir() + "/new", "s3": "s3://fleet/a/b" + fakeS3(t)} {
		t.Run(name, func(t *testing.T) { test(t, ft.Must(blob.Open(t.Context(), location))) })
	}
}

func TestStoreServesRanges(t *testing.T) {
	onEachStore(t, func(t *testing.T, store blob.Store) {
		for _, size := range []int{100, 17 << 20} { // the second goes to S3 in parts
			content := make([]byte, size)
			ft.Must(rand.NewChaCha8([32]byte{}).Read(content))
			ft.Check(t, store.Put(t.Context(), "hash", io.NewSectionReader(bytes.NewReader(content), 0, int64(size)), int64(size)))
			for _, from := range []int{0, size - 10} {
				file, got := ft.Must(store.Open(t.Context(), "hash")), httptest.NewRecorder()
				http.ServeContent(got, &http.Request{Header: http.Header{"Range": {fmt.Sprintf("bytes=%d-", from)}}}, "", time.Time{}, file)
				ft.Check(t, file.Close())
				ft.Want(t, fmt.Sprint(size, " bytes from ", from), bytes.Equal(got.Body.Bytes(), content[from:]), true)
			}
		}
		ft.Check(t, errors.Join(store.Delete(t.Context(), "hash"), store.Delete(t.Context(), "hash")))
		_, err := store.Open(t.Context(), "hash")
		ft.Want(t, fmt.Sprint(err), errors.Is(err, fs.ErrNotExist), true)
	})
}

func TestFileIsKeptForAsLongAsAVersionHasIt(t *testing.T) {
	onEachStore(t, func(t *testing.T, store blob.Store) {
		w := ft.NewWorld(t, "")
		w.Blobs = store
		upload := func(version int64, text string) {
			ft.Must(w.AddArtifact(w.Ctx, w.Provider, core.Artifact{VersionID: version, Filename: "a"}, strings.NewReader(text)))
		}
		stored := func(text string) bool {
			file, err := store.Open(w.Ctx, core.HashToken(text))
			return err == nil && file.Close() == nil
		}
		one, two := ft.Must(w.AddVersion(w.Ctx, w.Provider, w.App.ID, "1")).ID, ft.Must(w.AddVersion(w.Ctx, w.Provider, w.App.ID, "2")).ID
		upload(one, "replaced")
		upload(one, "shared")
		upload(two, "shared")
		ft.Check(t, w.DeleteVersion(w.Ctx, w.Provider, one))
		ft.Want(t, "stored", []bool{stored("replaced"), stored("shared")}, []bool{false, true})

		w.Blobs = afterPut{store, func() { ft.Check(t, w.DeleteVersion(w.Ctx, w.Provider, two)) }}
		three := core.Artifact{VersionID: ft.Must(w.AddVersion(w.Ctx, w.Provider, w.App.ID, "3")).ID, Filename: "a"}
		_, err := w.AddArtifact(w.Ctx, w.Provider, three, strings.NewReader("shared"))
		ft.WantFault(t, err, core.Conflict, "upload it again")
	})
}

type afterPut struct {
	blob.Store
	then func()
}

func (s afterPut) Put(ctx context.Context, hash string, content io.Reader, size int64) error {
	defer s.then()
	return s.Store.Put(ctx, hash, content, size)
}

func TestWrongLocationIsRefusedAtOnce(t *testing.T) {
	query := fakeS3(t)
	refused := func(location, want string) {
		if _, err := blob.Open(t.Context(), location); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %q", location, err, want)
		}
	}
	refused("s3://other"+query, "there is no bucket other")
	for _, location := range []string{"s3://key:secret@fleet" + query, "s3://" + query, "ftp://fleet" + query, "s3://fleet" + query + "&a=b"} {
		refused(location, "s3://BUCKET")
	}
	t.Setenv("AWS_SECRET_ACCESS_KEY", "")
	t.Setenv("AWS_SECRET_KEY", "")
	refused("s3://fleet"+query, "AWS_SECRET_ACCESS_KEY")
}
