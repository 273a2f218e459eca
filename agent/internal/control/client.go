package control

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"syscall"

	"sm-agent/internal/jsonx"
)

// These errors mean that a call got no response, or an incomplete one.
var (
	ErrNotRunning = errors.New("the service is not running")
	ErrDenied     = errors.New("this user may not use the control socket")
	ErrCut        = errors.New("the service went away before it had answered")
)

// Client calls the agent that has the socket at this path.
type Client string

// Call returns an answer that is one object. A refusal is an Error.
func (c Client) Call(ctx context.Context, method, path string, body []byte) (answer jsonx.Object, err error) {
	err = c.Stream(ctx, method, path, body, func(line jsonx.Object) error {
		answer = line
		return nil
	})
	if err == nil && answer.Value == nil {
		err = ErrCut
	}
	return answer, err
}

// Stream calls handle with each line of the response, as it arrives.
func (c Client) Stream(ctx context.Context, method, path string, body []byte, handle func(jsonx.Object) error) error {
	conn, err := c.dial()
	if err != nil {
		return err
	}
	defer conn.Close()
	request, err := http.NewRequestWithContext(ctx, method, "http://localhost/v1/"+path, bytes.NewReader(body))
	if err != nil {
		return err
	}
	transport := &http.Transport{
		DialContext:       func(context.Context, string, string) (net.Conn, error) { return conn, nil },
		DisableKeepAlives: true, DisableCompression: true,
	}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return cmp.Or(context.Cause(ctx), ErrCut)
	}
	defer response.Body.Close()
	lines := bufio.NewReader(response.Body)
	for {
		line, err := lines.ReadBytes('\n')
		if errors.Is(err, io.EOF) && len(line) == 0 {
			return nil
		} else if err != nil {
			return cmp.Or(context.Cause(ctx), ErrCut)
		}
		doc, err := jsonx.Parse(line)
		if err != nil {
			return fmt.Errorf("the answer on %s is %w", c, err)
		}
		object := jsonx.Root(doc)
		if reason := object.String("error"); reason != "" {
			return &Error{response.StatusCode, reason}
		} else if err := handle(object); err != nil {
			return err
		}
	}
}

func (c Client) dial() (net.Conn, error) {
	if c == "" {
		return nil, fmt.Errorf("%w, or cannot be reached: socket is none", ErrNotRunning)
	} else if len(c) > maxPath {
		return nil, fmt.Errorf("%w, or cannot be reached: %w", ErrNotRunning, CheckPath(string(c)))
	}
	conn, err := net.Dial("unix", string(c))
	switch {
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("%w %s: run as its owner, or as a member of its group (socket-group)", ErrDenied, c)
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED), errors.Is(err, syscall.ENOTDIR):
		return nil, fmt.Errorf("%w: nothing answers on %s", ErrNotRunning, c)
	}
	return conn, err
}
