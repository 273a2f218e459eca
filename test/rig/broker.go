package rig

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os/exec"
	"os/user"
	"strings"
	"sync"
	"syscall"
)

// Broker is a mosquitto on loopback. It forgets everything when it stops, unless
// it is given Persistent.
type Broker struct {
	*Process
	// Addr is the listener that takes anyone, without TLS.
	Addr string

	t      T
	dir    string
	config []string
}

// Persistent is the configuration line that keeps sessions across a restart.
const Persistent = "persistence true"

// NewBroker returns a broker that is not yet started. Each argument is a line
// for its configuration file.
func NewBroker(t T, config ...string) *Broker {
	t.Helper()
	me, err := user.Current()
	Check(t, err)
	b := &Broker{t: t, dir: Dir(t)}
	b.config = append([]string{
		"per_listener_settings true", "user " + me.Username, "set_tcp_nodelay true",
		"persistence_location " + b.dir + "/", "log_dest stderr", "log_type all",
	}, config...)
	b.Addr = b.Listen("allow_anonymous true")
	t.Cleanup(func() {
		if t.Failed() && b.Process != nil {
			t.Logf("the broker's log:\n%s", tail(b.Log(), 2000))
		}
	})
	return b
}

// URL returns Addr as the agent's broker setting.
func (b *Broker) URL() string { return "tcp://" + b.Addr }

// Listen adds a listener with its own configuration, and returns its address.
func (b *Broker) Listen(config ...string) string {
	addr := FreeAddr(b.t)
	host, port, _ := strings.Cut(addr, ":")
	b.config = append(append(b.config, "listener "+port+" "+host), config...)
	return addr
}

// ListenTLS adds a listener whose certificate is from ca, which it also trusts
// for clients.
func (b *Broker) ListenTLS(ca *CA, config ...string) string {
	server := ca.Issue("127.0.0.1")
	return b.Listen(append(config, "cafile "+ca.File, "certfile "+server.CertFile, "keyfile "+server.KeyFile)...)
}

// Password returns the configuration line that admits one user to a listener.
func (b *Broker) Password(name, password string) string {
	file := b.dir + "/password-" + name
	Must(b.t, "mosquitto_passwd", "-b", "-c", file, name, password)
	return "password_file " + file
}

// Start starts the broker, and waits until it listens.
func (b *Broker) Start() {
	b.t.Helper()
	program, err := exec.LookPath("mosquitto")
	if err != nil {
		program = "/usr/sbin/mosquitto" // Debian puts it outside a user's PATH
	}
	config, log := b.dir+"/mosquitto.conf", b.dir+"/mosquitto.log"
	WriteFile(b.t, config, strings.Join(b.config, "\n")+"\n", 0o644)
	starts := strings.Count(ReadFile(b.t, log), " running\n")
	b.Process = Spawn(b.t, exec.Command(program, "-c", config), log)
	Until(b.t, "mosquitto to start", func() bool {
		if !b.Running() {
			b.t.Fatalf("mosquitto ended")
		}
		return strings.Count(b.Log(), " running\n") > starts
	})
}

var givenPorts sync.Map

// FreeAddr returns a loopback address that nothing listens on. The port is below
// those that the kernel hands out, so it stays free while its server is stopped.
func FreeAddr(t T) string {
	t.Helper()
	for range 100 {
		addr := fmt.Sprintf("127.0.0.1:%d", 12000+rand.N(20000))
		if _, given := givenPorts.LoadOrStore(addr, true); given {
			continue
		}
		if available(addr) {
			return addr
		}
	}
	t.Fatalf("no free port on loopback")
	return ""
}

func available(addr string) bool {
	// A child forked meanwhile would keep the port until it has called exec.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	listener, err := net.Listen("tcp", addr)
	if err == nil {
		listener.Close()
	}
	return err == nil
}
