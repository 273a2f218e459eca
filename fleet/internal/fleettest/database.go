// Package fleettest sets up fleets for tests, on SQLite and on a real PostgreSQL.
package fleettest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
)

// Main is the body of a TestMain. It stops PostgreSQL if a test has started it.
func Main(m *testing.M) {
	defer func() { stopPostgres() }()
	m.Run()
}

// OnBoth runs a test on each database, in parallel. database is a value for Config.Database.
func OnBoth(t *testing.T, test func(t *testing.T, database string)) {
	t.Parallel()
	t.Run("sqlite", func(t *testing.T) {
		t.Parallel()
		test(t, "")
	})
	t.Run("postgres", func(t *testing.T) {
		t.Parallel()
		test(t, Postgres(t))
	})
}

var (
	databases    atomic.Int64
	stopPostgres = func() {}
	postgresDir  = sync.OnceValues(func() (dir string, err error) {
		dir, stopPostgres, err = StartPostgres("fsync=off")
		return dir, err
	})
)

// Postgres returns the URL of a new, empty database.
func Postgres(t *testing.T) string {
	t.Helper()
	dir, err := postgresDir()
	Check(t, err)
	url, err := NewDatabase(dir)
	Check(t, err)
	return url
}

func urlOf(dir, name string) string { return "postgres://postgres@/" + name + "?host=" + dir }

// NewDatabase makes one in the server that listens in dir, and returns its URL.
func NewDatabase(dir string) (string, error) {
	ctx, name := context.Background(), fmt.Sprint("fleet", databases.Add(1))
	conn, err := pgx.Connect(ctx, urlOf(dir, "postgres"))
	if err != nil {
		return "", err
	}
	defer conn.Close(ctx) //nolint:errcheck // the database has been made
	_, err = conn.Exec(ctx, "CREATE DATABASE "+name)
	return urlOf(dir, name), err
}

// StartPostgres starts a server that listens only on a socket in dir.
func StartPostgres(settings ...string) (dir string, stop func(), err error) {
	if dir, err = os.MkdirTemp("", "postgres"); err != nil {
		return "", func() {}, err
	}
	remove := func() { _ = os.RemoveAll(dir) }
	attr, err := unprivileged(dir)
	if err != nil {
		return "", remove, err
	}
	command := func(name string, args ...string) *exec.Cmd {
		if found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/" + name); found != nil { // Debian keeps them out of PATH
			name = found[len(found)-1]
		}
		cmd := exec.Command(name, append(args, "-D", dir+"/data")...)
		cmd.Dir, cmd.SysProcAttr = dir, attr
		return cmd
	}
	if out, err := command("initdb", "--no-sync", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C").CombinedOutput(); err != nil {
		return "", remove, fmt.Errorf("initdb: %w\n%s", err, out)
	}
	args := []string{"-k", dir, "-c", "listen_addresses=", "-c", "max_connections=300"}
	for _, setting := range settings {
		args = append(args, "-c", setting)
	}
	server := command("postgres", args...)
	if err := server.Start(); err != nil {
		return "", remove, err
	}
	stop = func() {
		_, _ = server.Process.Signal(syscall.SIGQUIT), server.Wait() // its data is thrown away
		remove()
	}
	for range 600 {
		if _, err = NewDatabase(dir); err == nil {
			break
		}
		time.Sleep(50 * time.Millisecond)
	}
	return dir, stop, err
}

// unprivileged is needed because PostgreSQL refuses to run as root.
func unprivileged(dir string) (*syscall.SysProcAttr, error) {
	attr := &syscall.SysProcAttr{Pdeathsig: syscall.SIGQUIT}
	if os.Getuid() != 0 {
		return attr, nil
	}
	nobody, err := user.Lookup("nobody")
	if err != nil {
		return nil, err
	}
	uid, _ := strconv.Atoi(nobody.Uid) // they are numbers on Linux
	gid, _ := strconv.Atoi(nobody.Gid)
	attr.Credential = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
	return attr, os.Chown(dir, uid, gid)
}
