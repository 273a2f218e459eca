//go:build qemu

package arm

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"sm-agent/test/arm/disk"
	"sm-agent/test/rig"
)

// guestTimeout bounds each wait for the guest, whose CPU is emulated.
const guestTimeout = 5 * time.Minute

// forbiddenOutput matches what neither the kernel nor the agent may ever print.
var forbiddenOutput = regexp.MustCompile(`Kernel panic|oom-killer|Out of memory|EXT4-fs error|I/O error|^panic: |^fatal error: `)

// line is a line of the console, and when it came.
type line struct {
	text     string
	at       time.Time
	requests int // of the disk
}

// machine is QEMU with a data disk that outlives it.
type machine struct {
	t        *testing.T
	disk     *disk.Disk
	listener *net.UnixListener
	image    string
	env      []string

	qemu     *exec.Cmd // nil while the power is off
	keyboard io.Writer
	console  chan line
	served   chan error
	// output is all that has been taken from console, in every boot.
	output []line
}

// newMachine is given the variables of scripts/image-run.sh.
func newMachine(t *testing.T, image string, env ...string) *machine {
	data, err := os.ReadFile(image + "/data.img")
	rig.Check(t, err)
	socket := rig.Dir(t) + "/nbd"
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: socket})
	rig.Check(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	m := &machine{t: t, disk: disk.New(data), listener: listener, image: image, env: append(env, "DATA=nbd:unix:"+socket)}
	t.Cleanup(func() {
		if m.qemu != nil {
			m.cut()
		}
		if t.Failed() {
			t.Logf("the console:\n%s", transcript(m.output[max(len(m.output)-120, 0):]))
		}
	})
	return m
}

func transcript(lines []line) string {
	var text strings.Builder
	for _, l := range lines {
		fmt.Fprintf(&text, "%s %5d %s\n", l.at.Format("04:05.000"), l.requests, l.text)
	}
	return text.String()
}

// powerOn does not wait for the boot.
func (m *machine) powerOn() {
	qemu := exec.Command(rig.Source(m.t)+"/scripts/image-run.sh", m.image)
	qemu.Env = append(os.Environ(), m.env...)
	qemu.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	screen, err := qemu.StdoutPipe()
	rig.Check(m.t, err)
	qemu.Stderr = qemu.Stdout
	m.keyboard, err = qemu.StdinPipe()
	rig.Check(m.t, err)
	rig.Check(m.t, m.listener.SetDeadline(time.Now().Add(guestTimeout)))
	rig.Check(m.t, qemu.Start())

	console, served := make(chan line, 1000), make(chan error, 1)
	m.qemu, m.console, m.served = qemu, console, served
	go func() {
		defer close(console)
		for lines := bufio.NewScanner(screen); lines.Scan(); {
			console <- m.stamp(strings.TrimSpace(lines.Text()))
		}
	}()
	go func() {
		conn, err := m.listener.Accept()
		if err == nil {
			err = m.disk.Serve(conn)
			conn.Close()
		}
		served <- err
	}()
}

func (m *machine) stamp(text string) line { return line{text, time.Now(), m.disk.Requests()} }

// cut takes the power from the disk, and then from the CPU and its memory.
func (m *machine) cut() {
	m.disk.Fail()
	qemu := m.qemu
	m.qemu = nil
	_ = qemu.Process.Kill() // it may have ended by itself
	for l := range m.console {
		m.record(l)
	}
	_ = qemu.Wait()
	m.record(m.stamp("(power cut)"))
	rig.Check(m.t, <-m.served)
}

func (m *machine) record(l line) {
	if m.output = append(m.output, l); forbiddenOutput.MatchString(l.text) {
		m.t.Errorf("the guest printed: %s", l.text)
	}
}

// await returns the next line that holds text.
func (m *machine) await(text string) line {
	m.t.Helper()
	timeout := make(chan struct{})
	defer time.AfterFunc(guestTimeout, func() { close(timeout) }).Stop()
	l, found := m.listen(text, timeout)
	if !found {
		m.t.Fatalf("waited %v for %q on the console", guestTimeout, text)
	}
	return l
}

// listen is await, but gives up when stop is closed.
func (m *machine) listen(text string, stop <-chan struct{}) (line, bool) {
	m.t.Helper()
	for {
		select {
		case l, open := <-m.console:
			if !open {
				m.t.Fatalf("QEMU has ended")
			}
			if m.record(l); m.t.Failed() {
				m.t.FailNow()
			}
			if strings.Contains(l.text, text) {
				return l, true
			}
		case <-stop:
			return line{}, false
		}
	}
}

// enter types a command for the guest's shell.
func (m *machine) enter(command string) {
	_, err := io.WriteString(m.keyboard, command+"\n")
	rig.Check(m.t, err)
}

// run is enter for a command that must succeed.
func (m *machine) run(command string) {
	m.t.Helper()
	m.enter(command + `; echo exit" "status $?.`)
	if l := m.await("exit status "); !strings.Contains(l.text, "exit status 0.") {
		m.t.Fatalf("%s: %s", command, l.text)
	}
}
