package main

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"sm-agent/fleet/e2e/rig"
	"sm-agent/fleet/internal/core"
	"sm-agent/fleet/internal/ddi"
	"sm-agent/fleet/internal/sim"
)

// serveEmpty serves on the listener that it has inherited.
func serveEmpty() error {
	listener, err := net.FileListener(os.NewFile(3, "listener"))
	if err != nil {
		return err
	}
	return http.Serve(listener, http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
}

func (t *trial) startEmpty() (address string, p *rig.Process, err error) {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return "", nil, err
	}
	defer listener.Close() //nolint:errcheck // the child has its own
	file, err := listener.File()
	if err != nil {
		return "", nil, err
	}
	defer file.Close()
	cmd := exec.Command("/proc/self/exe", "-serve-empty")
	cmd.ExtraFiles = []*os.File{file}
	p, err = rig.Start(cmd, filepath.Join(t.dir, "empty.log"))
	return listener.Addr().String(), p, err
}

// line is a connection of a client that does next to nothing, since one that cost much would flatter the ratio.
type line struct {
	net.Conn
	in   *bufio.Reader
	out  []byte
	etag []byte
}

func dial(address string) (*line, error) {
	conn, err := net.Dial("tcp", address)
	if err != nil {
		return nil, err
	}
	return &line{Conn: conn, in: bufio.NewReader(conn)}, conn.SetDeadline(time.Now().Add(10 * time.Minute))
}

func (l *line) ask(u *sim.Unit, headers string) error {
	l.out = l.out[:0]
	for _, part := range []string{
		"GET /" + rig.Tenant + "/controller/v1/", u.Name,
		" HTTP/1.1\r\nHost: fleet.example\r\nAuthorization: TargetToken ", u.Token, "\r\n", headers, "\r\n",
	} {
		l.out = append(l.out, part...)
	}
	_, err := l.Write(l.out)
	return err
}

// answer reads one with the status 200, and reports whether it links any work.
func (l *line) answer() (work bool, err error) {
	text, err := l.in.ReadSlice('\n')
	if err == nil && !bytes.HasPrefix(text, []byte("HTTP/1.1 200")) {
		return false, fmt.Errorf("a poll is answered with %q", text)
	}
	length := 0
	for err == nil && len(text) > 2 {
		text, err = l.in.ReadSlice('\n')
		if value, ok := bytes.CutPrefix(text, []byte("Content-Length: ")); ok {
			length, err = strconv.Atoi(string(bytes.TrimSpace(value)))
		} else if value, ok := bytes.CutPrefix(text, []byte("Etag: ")); ok {
			l.etag = append(l.etag[:0], value...)
		}
	}
	if err != nil {
		return false, err
	}
	l.out = slices.Grow(l.out[:0], length)[:length]
	_, err = io.ReadFull(l.in, l.out)
	return bytes.Contains(l.out, []byte("deploymentBase")), err
}

func (l *line) idle(u *sim.Unit) error {
	if err := l.ask(u, ""); err != nil {
		return err
	} else if work, err := l.answer(); err != nil || !work {
		return err
	}
	return fmt.Errorf("%s is not idle", u.Name)
}

// rate makes n polls, of all units in a scattered order, and returns how many there are in a second.
func (t *trial) rate(address string, n int) float64 {
	const lines, stride = 32, 7919
	var group errgroup.Group
	began := time.Now()
	for first := range lines {
		group.Go(func() error {
			l, err := dial(address)
			if err != nil {
				return err
			}
			defer l.Close()
			for i := first; i < n && err == nil; i += lines {
				err = l.idle(t.crowd.Units[i*stride%t.units])
			}
			return err
		})
	}
	t.check(group.Wait())
	return float64(n) / time.Since(began).Seconds()
}

// commits returns the database's own count of the transactions that have written.
func (t *trial) commits() float64 {
	if t.database != "" {
		n, err := t.fleet.DB.Int(t.ctx, "SELECT pg_snapshot_xmax(pg_current_snapshot())::text::bigint")
		t.check(err)
		return float64(n)
	}
	// SQLite's is in the header of its WAL index. To close that file here would drop this process's locks on it.
	header, err := exec.Command("head", "-c", "12", filepath.Join(t.dir, "data/fleet.db-shm")).Output()
	if t.check(err); err != nil {
		return 0
	}
	return float64(binary.NativeEndian.Uint32(header[8:]))
}

func (t *trial) address() string { return strings.TrimPrefix(t.URL, "http://") }

func (t *trial) polls() {
	const each = 30_000
	address, empty, err := t.startEmpty()
	if t.check(err); err != nil {
		return
	}
	defer empty.Kill()
	t.note(plain("First polls after a start", "1/s", t.rate(t.address(), t.units)))
	var ours, theirs float64
	before := t.commits()
	for range rounds {
		ours, theirs = max(ours, t.rate(t.address(), each)), max(theirs, t.rate(address, each))
	}
	t.note(plain("Idle polls", "1/s", ours), plain("  an empty handler", "1/s", theirs), plain("  ratio", "", ours/theirs).atLeast(0.4),
		plain("  commits, the jobs' included", "in 1,000 polls", (t.commits()-before)*1000/(rounds*each)).below(1))
}

// longPolls holds one poll, and then as many as a replica will, and times from the operator's call to the last answer.
func (t *trial) longPolls() {
	for _, n := range []int{1, min(int(ddi.DefaultLimits.Held), t.units)} {
		var times []time.Duration
		for round := range 3 {
			times = append(times, t.hear(n, fmt.Sprint("urgent-", n, "-", round)))
		}
		name := "A long poll hears of a critical update"
		if n > 1 {
			name = fmt.Sprintf("  the last of %d", n)
		}
		t.note(timed(name, slices.Min(times)).below(1000))
	}
}

func (t *trial) hear(n int, label string) time.Duration {
	t.AddVersion(t.service, label)
	var lines []*line
	for i := 0; i < n && t.Err == nil; i++ {
		u := t.crowd.Units[t.units-1-i*(t.units/n)]
		l, err := dial(t.address())
		if t.check(err); err == nil {
			defer l.Close()
			t.check(l.idle(u))
			t.check(l.ask(u, "Prefer: wait=50\r\nIf-None-Match: "+string(l.etag)))
			lines = append(lines, l)
		}
	}
	time.Sleep(1500 * time.Millisecond) // until the last is held, and the server is at rest
	began := time.Now()
	id := t.Launch(core.NewCampaign{ServiceID: t.service, Kind: core.Critical})
	for i := 0; i < len(lines) && t.Err == nil; i++ {
		if work, err := lines[i].answer(); err != nil || !work {
			t.check(cmp.Or(err, errors.New("a long poll has ended with no work")))
		}
	}
	took := time.Since(began)
	t.awaitFilled(id)
	t.Do(fmt.Sprintf("POST /campaigns/%d/cancel", id), nil)
	return took
}

func (t *trial) awaitFilled(id int64) {
	t.Await(func() error {
		if k := t.Campaign(id); !strings.Contains(k.Reason, fmt.Sprintf("of %d units", t.units)) {
			return fmt.Errorf("campaign %d does not have all units: %s", id, k.Reason)
		}
		return nil
	})
}
