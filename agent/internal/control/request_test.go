package control

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"

	"sm-agent/proto"
)

func read(wire io.Reader) (request, error) {
	return readRequest(struct {
		io.Reader
		io.Writer
	}{wire, io.Discard}, func() error { return nil })
}

func TestBodyIsTheSameHoweverItIsFramed(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 4))
	for _, size := range []int{0, 1, smallBody - 1, smallBody, smallBody + 1, proto.MaxRequestBytes, proto.MaxRequestBytes + 1} {
		body := strings.Repeat("x", size)
		var chunks strings.Builder
		for rest := body; rest != ""; {
			n := 1 + r.IntN(min(len(rest), 5000))
			fmt.Fprintf(&chunks, "%x\r\n%s\r\n", n, rest[:n])
			rest = rest[n:]
		}
		for _, framed := range []string{
			fmt.Sprintf("Content-Length: %d\r\n\r\n%s", size, body),
			"Transfer-Encoding: chunked\r\n\r\n" + chunks.String() + "0\r\n\r\n",
		} {
			got, err := read(iotest.HalfReader(strings.NewReader("POST /v1/update HTTP/1.1\r\nHost: a\r\n" + framed)))
			if size > proto.MaxRequestBytes {
				if statusOf(err) != http.StatusRequestEntityTooLarge {
					t.Errorf("%d bytes, %.17s: got %v, want a refusal of the size", size, framed, err)
				}
			} else if err != nil || string(got.body) != body {
				t.Errorf("%d bytes, %.17s: got %d bytes, %v", size, framed, len(got.body), err)
			}
		}
	}
}

func FuzzReadRequest(f *testing.F) {
	f.Add("POST /v1/operations/7/cancel?wait=1 HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n{}")
	f.Add("PUT /v1/holds/a%20b HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n")
	f.Fuzz(func(t *testing.T, wire string) {
		r, err := read(strings.NewReader(wire))
		if _, refused := errors.AsType[*Error](err); err != nil && !refused && !errors.Is(err, io.EOF) {
			t.Fatalf("a failure with no status: %v", err)
		}
		x := exchange{request: r}
		if x.pattern(); x.number < 0 {
			t.Fatalf("operation %d", x.number)
		}
	})
}
