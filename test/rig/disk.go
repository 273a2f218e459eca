package rig

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"syscall"
)

// Disk is a small tmpfs. It is mounted in the private namespace of a process
// that does nothing else, so it needs no root and cannot be left behind.
type Disk struct {
	// Path reaches it from outside that namespace.
	Path string
	t    T
}

// NewDisk returns an empty disk of size bytes.
func NewDisk(t T, size int64) *Disk {
	t.Helper()
	mountPoint := Dir(t)
	cmd := exec.Command("sh", "-c", `mount -t tmpfs -o "size=$1" rig "$2" && echo mounted && exec sleep 3600`,
		"sh", fmt.Sprint(size), mountPoint)
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	if os.Getuid() != 0 {
		cmd.SysProcAttr.Cloneflags = syscall.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}}
	}
	holder := Spawn(t, cmd, mountPoint+"/log")
	Until(t, "the tmpfs", func() bool {
		if !holder.Running() {
			t.Fatalf("cannot mount a tmpfs, which needs root or user namespaces: %s", holder.Log())
		}
		return holder.Log() == "mounted\n"
	})
	return &Disk{Path: fmt.Sprintf("/proc/%d/root%s", holder.Pid(), mountPoint), t: t}
}

// Fill takes all the free space.
func (d *Disk) Fill() {
	d.t.Helper()
	filler, err := os.OpenFile(d.Path+"/filler", os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	Check(d.t, err)
	defer filler.Close()
	for block := make([]byte, 4096); err == nil; {
		_, err = filler.Write(block)
	}
	if !errors.Is(err, syscall.ENOSPC) {
		Check(d.t, err)
	}
}

// Free gives back what Fill took.
func (d *Disk) Free() { Check(d.t, os.Remove(d.Path+"/filler")) }

// LastingDir is Dir for a test that needs a real disk, which /tmp may not be.
func LastingDir(t T) string {
	t.Helper()
	dir, err := os.MkdirTemp("/var/tmp", "rig")
	Check(t, err)
	t.Cleanup(func() { Check(t, os.RemoveAll(dir)) })
	return dir
}
