package control

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"sm-agent/internal/logx"
)

// maxPath is the longest path that fits in the address of a Unix socket.
const maxPath = 107

// CheckPath says why a socket could not be made at a path. It changes nothing.
func CheckPath(path string) error {
	if len(path) > maxPath {
		return fmt.Errorf("%s has %d bytes, and a socket's path is limited to %d", path, len(path), maxPath)
	}
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	} else if info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("%s exists, and is not a socket", path)
	}
	conn, err := net.Dial("unix", path)
	if err == nil {
		conn.Close()
		return fmt.Errorf("%s is in use by another process", path)
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		return nil // it is stale
	}
	return err
}

// LookupGroup returns the id of a group that is given by name or number, and -1 for "".
func LookupGroup(group string) (int, error) {
	if group == "" {
		return -1, nil
	}
	number := group
	groups, _ := os.ReadFile("/etc/group") // a numeric id needs no file
	for line := range strings.Lines(string(groups)) {
		if fields := strings.Split(line, ":"); len(fields) > 2 && fields[0] == group {
			number = fields[2]
			break
		}
	}
	id, err := strconv.ParseUint(number, 10, 31)
	if err != nil {
		return -1, fmt.Errorf("socket-group: there is no group %s in /etc/group", group)
	}
	return int(id), nil
}

// socket is a listener, and the file that it made.
type socket struct {
	*net.UnixListener
	path string
	file fs.FileInfo
}

// listen makes a socket that is never open to anyone but its owner and group.
func listen(path, group string) (*socket, error) {
	if err := CheckPath(path); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return nil, err
	}
	_ = os.Remove(path) // if a stale socket remains, Listen reports it
	// Linux gives the file the mode that the socket has when it is bound.
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		failure := raw.Control(func(fd uintptr) { err = syscall.Fchmod(int(fd), 0o600) })
		return cmp.Or(failure, err)
	}}
	listener, err := config.Listen(context.Background(), "unix", path)
	if err != nil {
		return nil, err
	}
	s := &socket{UnixListener: listener.(*net.UnixListener), path: path}
	s.SetUnlinkOnClose(false)
	s.file, _ = os.Lstat(path) // without it, the file is left for the next start

	id, err := LookupGroup(group)
	if err == nil {
		err = os.Lchown(path, -1, id)
	}
	if err == nil {
		err = os.Chmod(path, 0o660)
	}
	if err != nil {
		logx.Warnf("the control socket is only open to its owner: %v", err)
	}
	return s, nil
}

// Close removes the file too, unless another agent has replaced it.
func (s *socket) Close() error {
	if now, err := os.Lstat(s.path); err == nil && os.SameFile(now, s.file) {
		_ = os.Remove(s.path) // the next start replaces a stale one
	}
	return s.UnixListener.Close()
}
