package blackbox

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"sm-agent/test/rig"
)

func wantAnswer(t *testing.T, agent *rig.Agent, call, body string, status int, parts ...string) string {
	t.Helper()
	method, path, _ := strings.Cut(call, " ")
	got, answer := agent.Curl(method, path, body)
	if got != status {
		t.Errorf("%s: status %d, want %d: %.300s", call, got, status, answer)
	}
	wantText(t, call, answer, parts...)
	return answer
}

// halting is a server of one file, that stops half way in each answer from the start.
type halting struct {
	url, content string
	gets         atomic.Int32
	lastRange    atomic.Value
}

func newHalting(t *testing.T) *halting {
	h := &halting{content: strings.Repeat("0123456789", 20_000)}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", `"1"`)
		if r.Method == http.MethodGet {
			h.gets.Add(1)
			h.lastRange.Store(r.Header.Get("Range"))
		}
		if r.Method == http.MethodHead || r.Header.Get("Range") != "" {
			http.ServeContent(w, r, "", time.Time{}, strings.NewReader(h.content))
			return
		}
		w.Header().Set("Content-Length", fmt.Sprint(len(h.content)))
		fmt.Fprint(w, h.content[:len(h.content)/2])
		w.(http.Flusher).Flush()
		<-r.Context().Done()
	}))
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	h.url = server.URL + "/file"
	return h
}

func (h *halting) waitHalf(t *testing.T, agent *rig.Agent) rig.Operation {
	rig.Until(t, "half of the file", func() bool {
		for _, info := range rig.Files(agent.StateDir + "/downloads") {
			if info.Size() == int64(len(h.content)/2) {
				return true
			}
		}
		return false
	})
	return agent.WaitState("downloading")
}

func TestSocketWithCurl(t *testing.T) {
	agent, _ := alone(t)
	agent.Serve()
	wantAnswer(t, agent, "GET status", "", 200, `"version":"1.2.3"`, `"operations":[]`)
	wantSuccess(t, rig.ParseResponse(t, wantAnswer(t, agent, "GET software", "", 200)), "pkg: base=1")
	done := rig.Decode[struct{ Result rig.Response }](t, wantAnswer(t, agent, "POST update?wait", install(5, "a=1"), 200))
	wantSuccess(t, done.Result, "pkg: base=1, a=1")
	wantAnswer(t, agent, "POST sync", `{"dryRun":true,"softwareList":[{"type":"pkg","modules":[{"name":"b"}]}]}`, 200, `"plan"`)
	op := rig.Decode[rig.Operation](t, wantAnswer(t, agent, "POST update", install(6, "b=1"), 202))
	wantAnswer(t, agent, "GET operations/"+op.Number()+"?wait", "", 200, `"successful"`)
	wantAnswer(t, agent, "POST operations/"+op.Number()+"/cancel", "", 409, "has ended")

	wantAnswer(t, agent, "POST update", `{"updateList":5}`, 400, "updateList")
	wantAnswer(t, agent, "POST update", strings.Repeat(" ", 1<<20+1), 413, "1 MiB")
	wantAnswer(t, agent, "GET update", "", 405, "POST")
	wantAnswer(t, agent, "GET nothing", "", 404)
	wantAnswer(t, agent, "GET operations/999", "", 404)
	wantAnswer(t, agent, "GET events?folow", "", 400, "folow")
	wantAnswer(t, agent, "PUT holds/two%20words", "", 400, "one word")
	want(t, "installs", agent.CountCalls("pkg install"), 2)
}

func TestSocketSurvivesJunkAndSilence(t *testing.T) {
	agent, _ := alone(t)
	agent.Serve()
	for junk, status := range map[string]string{
		"\x00\xff\r\n\r\n": "400", "GET /" + strings.Repeat("a", 9000): "431", "GET /v1/status HTTP/1.0\n\n": "200", "GET /v1/status HTTP/1.1\r\n": "",
	} {
		conn, err := net.Dial("unix", agent.Socket())
		rig.Check(t, err)
		defer conn.Close()
		if fmt.Fprint(conn, junk); status != "" {
			line := make([]byte, 12)
			_, err := io.ReadFull(conn, line)
			rig.Check(t, err)
			want(t, "the status", string(line[len("HTTP/1.x "):]), status)
		}
	}
	wantExit(t, agent.Run("install", "a"), 0)
}

func TestSocketAnswersAClientThatHasStoppedSending(t *testing.T) {
	agent, _ := alone(t)
	agent.Serve()
	wantExit(t, agent.Run("hold"), 0)
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: agent.Socket()})
	rig.Check(t, err)
	defer conn.Close()
	body := install(1, "a=1")
	fmt.Fprintf(conn, "POST /v1/update?wait HTTP/1.0\r\nContent-Length: %d\r\n\r\n%s", len(body), body)
	rig.Check(t, conn.CloseWrite())
	agent.WaitState("waiting")
	wantExit(t, agent.Run("release"), 0)
	answer, err := io.ReadAll(conn)
	rig.Check(t, err)
	wantText(t, "the answer", string(answer), " 200 OK", `"successful"`)
}

func TestSocketForgetsFollowersThatHaveGone(t *testing.T) {
	agent, _ := alone(t)
	agent.Serve()
	for range 100 { // more than the limits on followers and connections
		conn, err := net.Dial("unix", agent.Socket())
		rig.Check(t, err)
		fmt.Fprint(conn, "GET /v1/events?follow&after=now HTTP/1.1\r\n\r\n")
		line := make([]byte, 12)
		_, err = io.ReadFull(conn, line)
		rig.Check(t, err)
		want(t, "the status line", string(line), "HTTP/1.1 200")
		conn.Close()
	}
}

func TestSocketIsForOwnerAndGroupAndTakesNoPort(t *testing.T) {
	agent, _ := alone(t)
	group := os.Getgid()
	if os.Getuid() == 0 {
		group = 4242
	}
	agent.Set("socket-group", fmt.Sprint(group))
	agent.Serve()
	agent.Kill() // which leaves the file
	agent.Serve()
	info, err := os.Stat(agent.Socket())
	rig.Check(t, err)
	want(t, "mode", info.Mode().Perm(), 0o660)
	want(t, "group", int(info.Sys().(*syscall.Stat_t).Gid), group)

	proc := fmt.Sprintf("/proc/%d/", agent.Pid())
	ports := rig.ReadFile(t, proc+"net/tcp") + rig.ReadFile(t, proc+"net/tcp6") + rig.ReadFile(t, proc+"net/udp")
	descriptors, err := os.ReadDir(proc + "fd")
	rig.Check(t, err)
	for _, fd := range descriptors {
		target, _ := os.Readlink(proc + "fd/" + fd.Name())
		if inode, ok := strings.CutPrefix(target, "socket:["); ok {
			wantNoText(t, "the network sockets", ports, " "+strings.TrimSuffix(inode, "]")+" 1 ")
		}
	}
}

func TestCommandsUseTheService(t *testing.T) {
	d, plugin := started(t)
	wantExit(t, d.Agent.Run("install", "a=1"), 0, "Successful")
	wantSuccess(t, rig.ParseResponse(t, d.Agent.Run("list", "--json").Stdout), "pkg: base=1, a=1")
	wantText(t, "the service's log", d.Agent.Log(), "update from local: successful", "list from local")
	wantExit(t, d.Agent.Run("status"), 0, "1.2.3", "link tedge: up", "No operation")
	wantExit(t, d.Agent.Run("install", "b", "--package-root", "/elsewhere"), 2, "package-root")
	wantExit(t, d.Agent.RunWithInput(`{"softwareList":[{"type":"pkg","modules":[{"name":"c"}]}]}`, "apply", "-", "--dry-run"), 0, "install c")
	plugin.On("remove", "echo stuck >&2; exit 2")
	wantExit(t, d.Agent.Run("remove", "a"), 1, "stuck")
	wantExit(t, d.Agent.Run("restart"), 0, "restart")
	rig.Until(t, "the reboot", func() bool { return d.Agent.CountCalls("reboot") == 1 })

	d.Agent.Stop()
	wantExit(t, d.Agent.Run("status"), 1, "not running")
	wantExit(t, d.Agent.Run("install", "a", "--detach"), 1, "not running")
	wantExit(t, d.Agent.Run("cancel", "x"), 2, "number")
}

func TestCommandFollowsAcrossARestartOfTheService(t *testing.T) {
	agent, _ := alone(t)
	agent.Serve()
	wantExit(t, agent.Run("hold"), 0)
	command := rig.Spawn(t, agent.Command("install", "a=1"), agent.Dir+"/command.log")
	command.WaitLog("waiting for the release")
	agent.Kill()
	agent.Serve()
	wantExit(t, agent.Run("release"), 0, "nobody")
	want(t, "exit status", command.Wait(), 0)
	wantText(t, "the output", command.Log(), "Successful")
}

func TestHoldKeepsInstallsBackAcrossARestart(t *testing.T) {
	d, _ := started(t)
	wantExit(t, d.Agent.Run("hold", "pump"), 0, "pump")
	wantAnswer(t, d.Agent, "PUT holds/door", "", 200, `["pump","door"]`)
	d.Send(rig.Update, install(1, "a=1"))
	wantText(t, "the obstacle", d.Agent.WaitState("waiting").WaitsFor, "pump, door")
	d.Agent.Kill()
	d.Start()
	wantExit(t, d.Agent.Run("release", "pump"), 0, "door")
	wantExit(t, d.Agent.Run("release", "pump"), 1, "no such hold")
	wantSuccess(t, d.List(), "pkg: base=1")
	wantCalls(t, d.Agent)
	wantExit(t, d.Agent.Run("release", "door"), 0)
	wantSuccess(t, d.Final(rig.Update, 1), "pkg: base=1, a=1")
}

func TestManualModeDoesNothingUntilTold(t *testing.T) {
	d, plugin := prepared(t)
	d.Agent.Set("mode", "manual")
	d.Start()
	file := newHalting(t)
	d.Send(rig.Update, rig.UpdateRequest(1, fromURL("pkg", "a=1", file.url)))
	number := d.Agent.WaitState("waiting").Number()
	wantExit(t, d.Agent.Run("download", "size", number, "--json"), 0, `"bytes":200000`)
	wantExit(t, d.Agent.Run("download", "size", file.url), 0, "total: 195")
	want(t, "requests before the start", file.gets.Load(), 0)

	wantExit(t, d.Agent.Run("download", "start", number), 0)
	file.waitHalf(t, d.Agent)
	wantExit(t, d.Agent.Run("download", "pause", number), 0, "paused")
	d.Agent.Stop()
	d.Start()
	d.Agent.WaitState("paused")
	want(t, "requests while paused", file.gets.Load(), 1)
	wantExit(t, d.Agent.Run("download", "resume", number), 0)
	d.Agent.WaitLog("the controller to release it")
	want(t, "the range asked for", file.lastRange.Load(), any("bytes=95904-")) // 4 KiB of overlap prove it the same file
	wantCalls(t, d.Agent)

	wantExit(t, d.Agent.Run("release", number), 0)
	wantSuccess(t, d.Final(rig.Update, 1), "pkg: base=1, a=1")
	want(t, "the file is whole", plugin.File("file") == file.content, true)
	want(t, "the download's events", d.Agent.Steps("download."), "started paused resumed complete")
	wantExit(t, d.Agent.Run("status", number), 0, "successful")
	wantExit(t, d.Agent.Run("install", "b"), 0) // the controller's own needs no release
}

func TestCancel(t *testing.T) {
	d, plugin := started(t)
	file := newHalting(t)
	d.Send(rig.Update, rig.UpdateRequest(1, fromURL("pkg", "a=1", file.url)))
	wantExit(t, d.Agent.Run("download", "cancel", file.waitHalf(t, d.Agent).Number()), 0)
	wantFailure(t, d.Final(rig.Update, 1), "Cancelled")
	want(t, "files left", len(rig.Files(d.Agent.StateDir+"/downloads")), 0)

	d.Send(rig.Update, scheduled(2, `"schedule":{"type":"trigger"}`, rig.Installs("pkg", "a=1")))
	wantExit(t, d.Agent.Run("cancel", d.Agent.WaitState("waiting").Number()), 0)
	wantFailure(t, d.Final(rig.Update, 2), "Cancelled")
	wantCalls(t, d.Agent)

	gate := installing(d, plugin, 3, "a=1")
	wantExit(t, d.Agent.Run("cancel", d.Agent.WaitState("installing").Number()), 1, "changing the device")
	wantExit(t, d.Agent.Run("hold"), 0, "already begun")
	gate.Open()
	wantSuccess(t, d.Final(rig.Update, 3), "pkg: base=1, a=1")

	wantExit(t, d.Agent.Run("install", "b", "--url", serve(t, nil)+"/absent"), 1, "404")
	want(t, "the downloads' events", d.Agent.Steps("download."), "started cancelled started failed")
}

func TestFlushAndCheck(t *testing.T) {
	d, plugin := prepared(t)
	link := d.Proxy()
	d.Start()
	gate := installing(d, plugin, 1, "a=1")
	link.Cut()
	gate.Open()
	d.Agent.WaitState("unsent")
	wantExit(t, d.Agent.Run("flush", "--timeout", "0"), 1, "unsent results: 1")
	wantExit(t, d.Agent.Run("check"), 0)
	link.Restore()
	wantExit(t, d.Agent.Run("flush", "--timeout", "30"), 0, "unsent results: 0")
	wantSuccess(t, d.Final(rig.Update, 1), "pkg: base=1, a=1")
}

func TestProgressBarOnlyOnATerminal(t *testing.T) {
	agent, _ := alone(t)
	agent.Set("download-rate", "100KiB")
	agent.Serve()
	url := serve(t, map[string]string{"/a": strings.Repeat("a", 250_000), "/b": "b"})
	cmd := agent.Command("install", "a", "--url", url+"/a")
	onTerminal := exec.Command("script", "-qec", strings.Join(cmd.Args, " "), "/dev/null")
	onTerminal.Env = cmd.Env
	wantExit(t, rig.Finish(t, onTerminal), 0, "\r\x1b[Ka [#", "% ", "Successful")
	wantNoText(t, "the output in a pipe", agent.Run("install", "b", "--url", url+"/b").Output(), "\r")
}

func TestIdentityCanBeReplaced(t *testing.T) {
	agent, _ := alone(t)
	rig.WriteFile(t, agent.Dir+"/serial", "00c0ffee\x00", 0o644)
	agent.Program, agent.Env = []string{rig.Example(t, "identity")}, []string{"SERIAL_FILE=" + agent.Dir + "/serial"}
	agent.Serve()
	want(t, "the device's name", agent.Status().DeviceID, "board-00c0ffee")
	wantExit(t, agent.Run("install", "a"), 0)
}
