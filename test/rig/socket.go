package rig

import (
	"context"
	"io"
	"net"
	"net/http"
	"strings"
)

// Call is Curl without a process, for a test that makes many calls. With no whole answer, the status is 0.
func (a *Agent) Call(method, path, body string) (int, string) {
	a.t.Helper()
	request, err := http.NewRequest(method, "http://localhost/v1/"+path, strings.NewReader(body))
	Check(a.t, err)
	socket := a.Socket()
	client := http.Client{Timeout: Patience, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(context.Context, string, string) (net.Conn, error) { return net.Dial("unix", socket) },
	}}
	response, err := client.Do(request)
	if err != nil {
		return 0, ""
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if err != nil {
		return 0, ""
	}
	return response.StatusCode, string(answer)
}
