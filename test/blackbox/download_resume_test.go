package blackbox

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"sm-agent/test/rig"
)

func TestDownloadResumesAfterACut(t *testing.T) {
	d, plugin := started(t)
	content := payload(1 << 20)
	web := rig.NewWeb(t, inTurn(stopping(content, 300_000, false), offering(content)))
	wantHandedOver(t, d.Download(1, web.URL+"/a", sumField(content)), plugin, content)
	want(t, "requests", web.Asked(), "HEAD /a, GET /a, bytes=300000- /a")
	wantText(t, "the log", d.Agent.Log(), "download of a started", "download of a resumed", "download of a complete")

	// This server knows no ranges.
	web = rig.NewWeb(t, inTurn(stopping(content, 300_000, false), stopping(content, len(content), false)))
	wantHandedOver(t, d.Download(2, web.URL+"/a", nil), plugin, content)
}

func TestDownloadOfAFileThatChanges(t *testing.T) {
	d, plugin := started(t)
	old := payload(1 << 20)
	for id, newer := range []string{
		payload(1<<20 + 1)[1:],
		payload(200_000),              // shorter than what has come
		"new" + old[3:],               // the same around the cut
		old[:299_000] + old[299_001:], // the same at the start
	} {
		web := rig.NewWeb(t, inTurn(stopping(old, 300_000, false), offering(newer)))
		wantHandedOver(t, d.Download(2*id, web.URL+"/a", nil), plugin, newer)
		web = rig.NewWeb(t, inTurn(stopping(old, 300_000, false), offering(newer)))
		wantHandedOver(t, d.Download(2*id+1, web.URL+"/a", sumField(newer)), plugin, newer)
	}
}

func TestDownloadResumesInTheFormOfACE(t *testing.T) {
	d, plugin := started(t)
	content := payload(1 << 20)
	var sent atomic.Int64
	web := rig.NewWeb(t, func(w http.ResponseWriter, r *http.Request) {
		first, last := 0, len(content)-1
		switch n, _ := fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &first, &last); {
		case r.Method == http.MethodHead:
			w.Header().Set("X-ACE-DpSize", "1200000")
			return
		case first > last:
			w.WriteHeader(http.StatusRequestedRangeNotSatisfiable)
			return
		case n > 0:
			w.Header().Set("Content-Range", fmt.Sprintf("bytes %d-%d/*", first, last))
		}
		n, _ := io.WriteString(w, content[first:min(last+1, first+400_000)])
		w.(http.Flusher).Flush()
		if sent.Add(int64(n)); first+n <= last {
			panic(http.ErrAbortHandler)
		}
	})
	wantHandedOver(t, d.Download(1, web.URL+"/versions/4.0.0?current=3.0.0", nil), plugin, content)
	want(t, "bytes sent again", sent.Load()-int64(len(content)), 4*4096)
}

func TestDownloadResumesAfterARestart(t *testing.T) {
	content := payload(1 << 20)
	for name, c := range map[string]struct {
		end                     func(*rig.Process)
		boot, onInterrupt, from string
	}{
		"kill":          {(*rig.Process).Kill, "first-boot", "fail", "bytes=300000-"},
		"kill, resumed": {(*rig.Process).Kill, "first-boot", "resume", "bytes=300000-"},
		"reboot":        {(*rig.Process).Stop, "second-boot", "fail", "bytes=300000-"},
		// Bytes that were never synced are not trusted.
		"power cut": {(*rig.Process).Kill, "second-boot", "fail", "GET"},
	} {
		t.Run(name, func(t *testing.T) {
			d, plugin := prepared(t)
			d.Agent.Set("on-interrupt", c.onInterrupt)
			start(d)
			web := rig.NewWeb(t, inTurn(stopping(content, 300_000, true), offering(content)))
			d.Send(rig.Update, rig.DownloadRequest(1, web.URL+"/a", sumField(content)))
			rig.Until(t, "the first bytes", func() bool { return downloaded(d) == 300_000 })
			c.end(d.Agent.Process)
			d.Agent.SetBootID(c.boot)
			d.Start()
			r := d.Final(rig.Update, 1)
			if c.onInterrupt == "fail" {
				wantFailure(t, r, "interrupted")
				r = d.Download(2, web.URL+"/a", sumField(content))
			}
			wantHandedOver(t, r, plugin, content)
			want(t, "requests", web.Asked(), "HEAD /a, GET /a, "+c.from+" /a")
		})
	}
}

// padded is a file of zeros that ends with tail.
type padded struct {
	zeros int64
	tail  string
}

func (f padded) ReadAt(p []byte, offset int64) (int, error) {
	n := min(max(f.zeros-offset, 0), int64(len(p)))
	clear(p[:n])
	return int(n) + copy(p[n:], f.tail[max(offset-f.zeros, 0):]), nil
}

// The partial file is made longer by a hole while the agent is down, so that
// the 4 GiB are neither sent nor stored.
func TestReleaseDownloadsPast4GiBOnARM(t *testing.T) {
	d, plugin := prepared(t)
	file := padded{1<<32 + 10_000, strings.Repeat("tail", 50_000)}
	size := file.zeros + int64(len(file.tail))
	d.Agent.Program = []string{"qemu-arm-static", "-cpu", "cortex-a7", rig.Release(t, "armv7")}
	d.Agent.Set("download-max-size", "4097MiB")
	d.Agent.Set("on-interrupt", "resume")
	plugin.On("install", `stat -c %s "$file" >"$home/size"; tail -c 200001 "$file" >"$home/file"; exit 0`)
	start(d)
	tooLarge := rig.NewWeb(t, answering(http.StatusOK, "Content-Length", fmt.Sprint(int64(2<<32+1))))
	wantFailure(t, d.Download(1, tooLarge.URL, nil), "download-max-size")

	web := rig.NewWeb(t, inTurn(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", `"1"`)
		_, _ = w.Write(make([]byte, 1000)) // the test waits for them
		w.(http.Flusher).Flush()
		<-r.Context().Done()
	}, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", `"1"`)
		http.ServeContent(w, r, "", time.Time{}, io.NewSectionReader(file, 0, size))
	}))
	d.Send(rig.Update, rig.DownloadRequest(2, web.URL+"/image", nil))
	rig.Until(t, "the first bytes", func() bool { return downloaded(d) == 1000 })
	d.Agent.Kill()
	partial, _ := filepath.Glob(d.Agent.StateDir + "/downloads/*/*/image") // the pattern is valid
	rig.Check(t, os.Truncate(partial[0], file.zeros))
	d.Start()
	// The agent first reads all that it has, which under emulation can take longer than the rig's time-out.
	for end := time.Now().Add(5 * time.Minute); d.Agent.Running() && time.Now().Before(end); time.Sleep(50 * time.Millisecond) {
		if !strings.HasSuffix(d.Statuses(rig.Update, 2), "executing") {
			break
		}
	}
	wantHandedOver(t, d.Final(rig.Update, 2), plugin, "\x00"+file.tail)
	want(t, "size", plugin.File("size"), fmt.Sprintln(size))
	want(t, "requests", web.Asked(), fmt.Sprintf("HEAD /image, GET /image, bytes=%d- /image", file.zeros-4096))
}
