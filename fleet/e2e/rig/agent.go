package rig

import (
	"archive/tar"
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// Agent is a running sm-agent that has no broker and no package manager. It installs archives, all within Dir.
type Agent struct {
	*Process
	Dir    string
	binary string
}

// StartAgent makes dir, whose name is the device's. Each setting is a line of its file.
func StartAgent(binary, dir string, s *Server, provisioning string, settings ...string) (a *Agent, err error) {
	a = &Agent{Dir: dir, binary: binary}
	settings = append([]string{
		"device-id = " + filepath.Base(dir), "fleet-url = " + s.Tenant(), "fleet-provisioning-token = " + provisioning,
		"broker = none", "builtin-plugins = none", "plugin-dir = plugins", "state-dir = state", "socket = control.sock",
		"archive-dir = " + filepath.Join(dir, "apps"), "archive-health = ./run", "archive-health-timeout = 5s",
	}, settings...)
	if err := os.MkdirAll(filepath.Join(dir, "plugins"), 0o700); err != nil {
		return nil, err
	} else if err := os.WriteFile(filepath.Join(dir, "sm-agent.conf"), []byte(strings.Join(settings, "\n")), 0o600); err != nil {
		return nil, err
	}
	a.Process, err = Start(a.Command("run"), filepath.Join(dir, "sm-agent.log"))
	return a, err
}

// Command returns one of the agent's commands, with its settings.
func (a *Agent) Command(args ...string) *exec.Cmd {
	cmd := exec.Command(a.binary, append(args, "--config", filepath.Join(a.Dir, "sm-agent.conf"))...)
	cmd.Dir, cmd.Env = a.Dir, []string{}
	return cmd
}

// Has returns the version of an application that is installed, or "".
func (a *Agent) Has(name string) string {
	version, _ := os.Readlink(filepath.Join(a.Dir, "apps", name, "current"))
	return version
}

// Application returns an archive of one script, which is also its health check.
func Application(script string) File {
	var content bytes.Buffer
	script = "#!/bin/sh\n" + script + "\n"
	archive := tar.NewWriter(&content) // a buffer takes every write
	_ = archive.WriteHeader(&tar.Header{Name: "run", Mode: 0o755, Size: int64(len(script))})
	_, _ = archive.Write([]byte(script))
	_ = archive.Close()
	return File{Name: "application.tar", Content: content.Bytes()}
}
