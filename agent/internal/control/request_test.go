package control

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"

	"sm-agent/agent"

	"sm-agent/proto"
)

// send serves a socket with no engine, writes a request to it, and shuts down the
// sending side. It returns the response's status and body.
func send(t *testing.T, request string) (int, string) {
	t.Helper()
	s := &Server{routes: routesOf(agent.New(agent.Config{})), largeBody: make(chan struct{}, 1)}
	var err error
	if s.socket, err = listen(t.TempDir()+"/s", ""); err != nil {
		t.Fatal(err)
	}
	var serving sync.WaitGroup
	defer serving.Wait()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	serving.Go(func() { s.serve(ctx) })

	c, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: s.socket.path})
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	if _, err := io.WriteString(c, request); err != nil || c.CloseWrite() != nil {
		t.Fatalf("the request could not be sent whole: %v", err)
	}
	response, err := http.ReadResponse(bufio.NewReader(c), nil)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	return response.StatusCode, string(body)
}

func TestBodyIsReadWholeInBothFramings(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 4))
	const end = `{"last":[]}` // its refusal shows that the handler got the whole body
	for _, size := range []int{len(end), smallBody - 1, smallBody, smallBody + 1, proto.MaxRequestBytes, proto.MaxRequestBytes + 1} {
		body := strings.Repeat(" ", size-len(end)) + end
		var chunks strings.Builder
		for rest := body; rest != ""; {
			n := 1 + r.IntN(min(len(rest), 5000))
			fmt.Fprintf(&chunks, "%x\r\n%s\r\n", n, rest[:n])
			rest = rest[n:]
		}
		wantStatus, wantText := http.StatusBadRequest, "last"
		if size > proto.MaxRequestBytes {
			wantStatus, wantText = http.StatusRequestEntityTooLarge, "1 MiB"
		}
		for _, framed := range []string{
			fmt.Sprintf("Content-Length: %d\r\n\r\n%s", size, body),
			"Transfer-Encoding: chunked\r\n\r\n" + chunks.String() + "0\r\n\r\n",
		} {
			if status, got := send(t, "PATCH /v1/settings HTTP/1.1\r\n"+framed); status != wantStatus || !strings.Contains(got, wantText) {
				t.Errorf("%d bytes, %.17s: got %d %s", size, framed, status, got)
			}
		}
	}
}

func TestRefusalsAreJSON(t *testing.T) {
	for request, want := range map[string]int{
		"\x00\xff\r\n\r\n":                                    400,
		"GET /v1/status?%zz HTTP/1.1\r\n\r\n":                 400,
		"POST /v1/sync HTTP/1.1\r\nContent-Length: 9\r\n\r\n": 400,
		"GET /v1/none HTTP/1.1\r\nhost: /run/a.sock\r\n\r\n":  404,
		"OPTIONS * HTTP/1.1\r\n\r\n":                          404,
		"GET /v1/sync HTTP/1.0\n\n":                           405,
		"GET /v1/status HTTP/1.1\r\nExpect: more\r\n\r\n":     417,
		"GET /" + strings.Repeat("a", 1<<20):                  431,
		"GET /v1/status HTTP/2.0\r\n\r\n":                     505,
	} {
		if status, body := send(t, request); status != want || !strings.HasPrefix(body, `{"error":"`) {
			t.Errorf("%.50q: got %d %s, want %d", request, status, body, want)
		}
	}
}

func FuzzReadRequest(f *testing.F) {
	f.Add("POST /v1/operations/7/cancel?wait=1 HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n{}")
	f.Add("PUT /v1/holds/a%20b HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n")
	f.Fuzz(func(t *testing.T, wire string) {
		start, err := readHeader(strings.NewReader(wire))
		if err != nil {
			if _, refused := errors.AsType[*Error](err); !refused && !errors.Is(err, io.EOF) {
				t.Fatalf("a failure with no status: %v", err)
			}
			return
		}
		parsed, err := http.ReadRequest(bufio.NewReader(bytes.NewReader(start)))
		if err != nil {
			t.Fatalf("a valid header became invalid: %v", err)
		}
		r := request{Request: parsed}
		if r.pattern(); r.number < 0 {
			t.Fatalf("operation %d", r.number)
		}
	})
}
