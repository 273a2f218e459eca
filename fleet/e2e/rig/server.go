package rig

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
)

// Server is a running sm-fleet.
type Server struct {
	*Process
	URL string
}

var (
	listening = regexp.MustCompile(`listening on (?:http://)?(\S+)\n`)
	oneTime   = regexp.MustCompile(`one-time password (\S+)\n`)
)

// StartServer serves on a free port of loopback, unless flags name another. Replicas are given one dir.
func StartServer(ctx context.Context, binary, dir string, flags ...string) (*Server, error) {
	logs, err := os.MkdirTemp(dir, "log")
	if err != nil {
		return nil, err
	}
	args := append([]string{"serve", "--listen", "127.0.0.1:0", "--data-dir", filepath.Join(dir, "data")}, flags...)
	s := new(Server)
	if s.Process, err = Start(exec.Command(binary, args...), filepath.Join(logs, "sm-fleet.log")); err != nil {
		return nil, err
	}
	err = Await(ctx, func() error {
		if found := listening.FindStringSubmatch(s.Log()); found != nil {
			s.URL = "http://" + found[1]
		} else if !s.Ended() {
			return errors.New("it does not listen")
		}
		return nil
	})
	if err != nil || s.URL == "" {
		s.Kill()
		return nil, errors.Join(err, fmt.Errorf("sm-fleet has not started: %s", s.Log()))
	}
	return s, nil
}

// Tenant returns what the devices of the OEM are given as their URL.
func (s *Server) Tenant() string { return s.URL + "/" + Tenant }
