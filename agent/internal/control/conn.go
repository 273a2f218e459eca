package control

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"syscall"
	"time"

	"sm-agent/internal/logx"
)

const (
	maxConnections = 64
	maxHeader      = 8 << 10
)

// listener limits the number of open connections.
type listener struct {
	*socket
	slots chan struct{}
}

// Accept only fails once the socket is closed, since an error would stop the server.
func (l *listener) Accept() (net.Conn, error) {
	for {
		c, err := l.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return nil, err
		} else if err != nil {
			logx.Warnf("control socket: %v", err)
			time.Sleep(time.Second) // the system is short of descriptors or memory
			continue
		}
		select {
		case l.slots <- struct{}{}:
			return &conn{UnixConn: c, release: sync.OnceFunc(func() { <-l.slots })}, nil
		default:
			// Some clients discard a response that comes before they have sent anything.
			_ = c.SetReadDeadline(time.Now().Add(50 * time.Millisecond))
			_, _ = c.Read(make([]byte, 1))
			writeRawError(c, refuse(http.StatusServiceUnavailable, "the socket is at its limit of %d connections", maxConnections))
			c.Close()
		}
	}
}

// conn is a client's connection, which carries one request. It checks the header
// before http.Server sees it, because the server would refuse a bad one in plain
// text and a slow one in silence, and this API always answers in JSON.
type conn struct {
	*net.UnixConn
	release func()
	// request is nil until the header has been checked.
	request io.Reader
}

func (c *conn) Read(p []byte) (int, error) {
	if c.request == nil {
		start, err := readHeader(c.UnixConn)
		if err != nil {
			c.request = http.NoBody
			if !errors.Is(err, io.EOF) {
				writeRawError(c, err)
				c.discardInput()
			}
			return 0, io.EOF
		}
		c.request = io.MultiReader(bytes.NewReader(start), c.UnixConn)
	}
	return c.request.Read(p)
}

func (c *conn) Close() error {
	defer c.release()
	return c.UnixConn.Close()
}

// discardInput follows an early refusal. Without it, a client that is still
// sending would see a broken pipe instead of the response.
func (c *conn) discardInput() {
	_, _ = c.CloseWrite(), c.SetReadDeadline(time.Now().Add(gracePeriod))
	_, _ = io.Copy(io.Discard, c.UnixConn)
}

// waitForHangUp returns when the client has gone, or c is closed. A client that has
// only shut down its sending side, as nc does, still accepts an empty write.
func (c *conn) waitForHangUp() {
	if raw, err := c.SyscallConn(); err == nil {
		_ = raw.Read(func(fd uintptr) bool { // an error also ends the wait
			_, err := syscall.Write(int(fd), nil)
			return errors.Is(err, syscall.EPIPE)
		})
	}
}

// readHeader checks a request's header, and returns all the bytes that it read.
// The error is io.EOF if the client sent nothing, and otherwise an Error.
func readHeader(client io.Reader) ([]byte, error) {
	var raw bytes.Buffer
	in := bufio.NewReaderSize(io.TeeReader(io.LimitReader(client, maxHeader), &raw), 1024)
	r, err := http.ReadRequest(in)
	switch {
	case err != nil && raw.Len() == 0:
		return nil, io.EOF
	case err != nil && raw.Len() == maxHeader:
		return nil, refuse(http.StatusRequestHeaderFieldsTooLarge, "the header is larger than the limit of 8 KiB")
	case err != nil:
		return nil, readError("header", err)
	case r.ProtoMajor != 1:
		return nil, refuse(http.StatusHTTPVersionNotSupported, "only HTTP/1.0 and HTTP/1.1 are supported")
	}
	if expect := r.Header.Get("Expect"); expect != "" && !strings.EqualFold(expect, "100-continue") {
		return nil, refuse(http.StatusExpectationFailed, "only 100-continue can be expected")
	}
	return append(replaceHost(raw.Next(raw.Len()-in.Buffered())), raw.Bytes()...), nil
}

// replaceHost gives a header the valid Host line that http.Server demands. A Unix
// socket has no host name, so clients leave it out or send the socket's path.
func replaceHost(header []byte) []byte {
	requestLine, fields, _ := bytes.Cut(header, []byte("\n"))
	out := fmt.Appendf(nil, "%s\nHost: localhost\r\n", requestLine)
	for line := range bytes.Lines(fields) {
		if name, _, _ := bytes.Cut(line, []byte(":")); !strings.EqualFold(string(name), "Host") {
			out = append(out, line...)
		}
	}
	return out
}

// writeRawError refuses a request that has not been read whole. It does not
// block, because a new connection has room for it.
func writeRawError(w io.Writer, err error) {
	status, body := statusOf(err), marshalError(err)
	fmt.Fprintf(w, "HTTP/1.1 %d %s\r\nContent-Type: application/json\r\nConnection: close\r\nContent-Length: %d\r\n\r\n%s\n",
		status, http.StatusText(status), len(body)+1, body)
}
