package blackbox

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"sm-agent/test/rig"
)

var socketLimits = []limit{
	{name: "header of a call", value: 8 << 10, far: 1 << 20, refusal: "limit of 8 KiB", try: func(c *capped, n int) string {
		const frame = "GET /v1/status HTTP/1.1\r\nX: %s\r\n\r\n"
		return c.call(c.dial(), fmt.Sprintf(frame, letters(n-len(frame)+len("%s"))))
	}},
	{name: "body in chunks", value: 1 << 20, refusal: "limit of 1 MiB", try: func(c *capped, n int) string {
		chunks := strings.Repeat("10\r\n"+letters(16)+"\r\n", n/16) + strings.Repeat("1\r\nx\r\n", n%16)
		return c.call(c.dial(), "GET /v1/status HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n"+chunks+"0\r\n\r\n")
	}},
	{name: "connections", value: 64, refusal: "limit of 64 connections", try: tryConnections},
	{name: "clients that follow", value: 32, refusal: "limit of 32 clients", try: func(c *capped, n int) (refusal string) {
		c.upTo(n, func(int) { refusal += c.call(c.dial(), "GET /v1/events?follow HTTP/1.1\r\n\r\n") })
		return refusal
	}},
	{name: "holds", value: 32, refusal: "at most 32", try: func(c *capped, n int) (refusal string) {
		c.upTo(n, func(i int) { refusal += c.hold(fmt.Sprint("h", i)) })
		return refusal
	}},
	{name: "name of a hold", value: 64, refusal: "at most 64 bytes", try: func(c *capped, n int) string { return c.hold(letters(n)) }},
}

func (c *capped) dial() net.Conn {
	conn, err := net.Dial("unix", c.Agent.Socket())
	rig.Check(c.t, err)
	c.t.Cleanup(func() { conn.Close() })
	rig.Check(c.t, conn.SetDeadline(time.Now().Add(longTimeout)))
	return conn
}

// call returns the refusal, or "". It leaves the connection open.
func (c *capped) call(conn net.Conn, request string) string {
	fmt.Fprint(conn, request)                                      // a refusal may come before all is sent
	response, err := http.ReadResponse(bufio.NewReader(conn), nil) //nolint:bodyclose // that would read a stream to its end
	if rig.Check(c.t, err); response.StatusCode == http.StatusOK {
		return ""
	}
	body, err := io.ReadAll(response.Body)
	rig.Check(c.t, err)
	return response.Status + " " + string(body)
}

// Each connection brings the largest body, all at the same time.
func tryConnections(c *capped, n int) (refusal string) {
	conns := make([]net.Conn, n)
	for i := range conns {
		conns[i] = c.dial()
	}
	// Once the last is answered, all have been accepted.
	refusal = c.call(conns[n-1], "GET /v1/status HTTP/1.1\r\n\r\n")
	request := "GET /v1/status HTTP/1.1\r\nContent-Length: 1048576\r\n\r\n" + letters(1<<20)
	for _, conn := range conns[:n-1] {
		go fmt.Fprint(conn, request)
	}
	for _, conn := range conns[:n-1] {
		refusal += c.call(conn, "")
	}
	c.Agent.WaitSocket()
	return refusal
}

func (c *capped) hold(name string) string {
	if status, answer := c.Agent.Curl("PUT", "holds/"+name, ""); status != http.StatusOK {
		return fmt.Sprint(status, answer)
	}
	before := c.undo
	c.undo = func() {
		before()
		wantAnswer(c.t, c.Agent, "DELETE holds/"+name, "", http.StatusOK)
	}
	return ""
}

var settingLimits = []limit{
	{name: "settings file", value: 64 << 10, far: 40 << 20, refusal: "limit of 64 KiB", try: func(c *capped, n int) string {
		const last = "\nmode = manual" // which is wrong if it is cut
		rig.WriteFile(c.t, c.Agent.Dir+"/large.conf", "#"+letters(n-1-len(last))+last, 0o600)
		return refusalOf(c.Agent.Run("doctor", "--config", c.Agent.Dir+"/large.conf"))
	}},
	{name: "saved value", value: 4 << 10, refusal: "limit of 4 KiB", try: func(c *capped, n int) string {
		value := strings.Repeat("0", n-len("90s")) + "90s"
		refusal := refusalOf(c.Agent.Run("set", "plugin-timeout="+value))
		want(c.t, "it is in use", strings.Contains(c.Agent.Run("settings", "plugin-timeout").Stdout, value), refusal == "")
		return refusal
	}},
	{name: "windows in a setting", value: 256, refusal: "limit of 256 windows", try: flagged("install-window", openTimetable)},
	{name: "keep-alive", value: 18 * 3600, refusal: "and 18h", try: flagged("broker-keepalive", seconds)},
	{name: "download back-off", value: 12 * 3600, refusal: "and 12h", try: flagged("download-max-backoff", seconds)},
	{name: "socket path", value: 107, refusal: "limited to 107", try: func(c *capped, n int) string {
		c.Agent.Stop()
		c.Agent.Set("socket", c.Agent.Dir+"/"+letters(n-len(c.Agent.Dir)-1))
		c.start()
		_, warning, _ := strings.Cut(c.Agent.Log(), "no control socket")
		want(c.t, "it answers", c.Agent.Run("status").Code == 0, warning == "")
		return warning
	}},
}

func seconds(n int) string { return fmt.Sprint(n, "s") }

// flagged has doctor connect with a setting, which it checks as the service does.
func flagged(key string, value func(n int) string) func(*capped, int) string {
	return func(c *capped, n int) string { return refusalOf(c.Agent.Run("doctor", "--"+key, value(n))) }
}
