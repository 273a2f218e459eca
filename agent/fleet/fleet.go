// Package fleet is the front that pulls its work from sm-fleet or hawkBit. One goroutine makes all
// requests, so that a server gets them in order, and a Retry-After delays all of them.
//
//	fleet.go          the parts, and what they share
//	loop.go           when to poll, and which server
//	server.go         requests, and which URLs are the fleet's
//	credentials.go    tokens and certificates, and their changes on disk
//	actions.go        deployments and cancellations
//	confirmation.go   hawkBit's confirmation flow
//	feedback.go       progress and results
//	ids.go            the engine's ids for actions, and those that have been run
//	software.go       the inventory, and run failures
//	attributes.go     what the server is told about the device
//	clone.go          noticing a second device with this identity, by hardware.go or from the server
package fleet

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/url"
	"sync"
	"time"

	"sm-agent/agent"
	"sm-agent/agent/host"
	"sm-agent/agent/internal/engine"
	"sm-agent/agent/internal/requestlog"
	"sm-agent/agent/settings"
	"sm-agent/proto"
)

const (
	name = "fleet"
	// Lists have a port of their own, so that they do not wait behind an unsent result.
	listPort = "fleet-list"
)

type front struct {
	host        *host.Host
	settings    settings.Fleet // the session changes its tokens and proxy, under mu
	deviceID    string
	port, lists *agent.Port
	// These are the host's original parts. The front wraps them for downloads.
	discovery  host.Discovery
	connection host.Connection

	wake       signal // there is something to send
	listWanted signal // a list is wanted

	// storing is held from before the failures change until they are stored.
	storing sync.Mutex

	mu            sync.Mutex // guards the fields below.
	authorization string
	servers       []*url.URL // as last found
	steps         []*step
	// begun has the unfinished operations that were announced in this run, and says whether each has got further than that.
	begun  map[proto.ID]bool
	result *result
	// inventory waits to be sent. inventoryWanted means that the server accepts one.
	inventory       []byte
	inventoryWanted bool
	failures        []*failure
}

// New returns the front, or nil if the setting fleet-url is empty.
func New(h *host.Host) (agent.Front, error) {
	if !built || len(h.Settings.Fleet.URLs) == 0 {
		return nil, nil
	}
	id, err := h.Identity.DeviceID(h.Settings.DeviceID)
	if err != nil {
		return nil, fmt.Errorf("the device has no name for the fleet: %w; set device-id", err)
	}
	f := &front{
		host: h, settings: h.Settings.Fleet, deviceID: id, port: h.Engine.Port(name), lists: h.Engine.Port(listPort),
		discovery: h.Discovery, connection: h.Connection, wake: make(signal, 1), listWanted: make(signal, 1),
		begun: map[proto.ID]bool{},
	}
	f.port.KeepUnchanged() // otherwise an interrupted download could stop a whole campaign
	engine.MirrorTo(f.port, requestlog.FleetNote{})
	f.loadToken()
	f.loadFailures()
	h.Discovery, h.Connection, h.ReportFailure = downloads{f}, downloads{f}, f.reportFailure
	h.Logins, h.Observers = append(h.Logins, f.credentials), append(h.Observers, f.observe)
	return f, nil
}

// Run polls the fleet's servers until ctx ends.
func (f *front) Run(ctx context.Context) {
	var running sync.WaitGroup
	defer running.Wait()
	if !f.host.OnTrial {
		running.Go(func() { _ = f.port.Deliver(ctx, f.queueResult) }) // it only ends with ctx
		running.Go(func() { f.listSoftware(ctx) })
	}
	(&session{front: f, otherRuns: otherRuns{runID: rand.Text()[:8], started: time.Now()}, hold: f.settings.LongPoll}).run(ctx)
}

func (f *front) locked(use func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	use()
}

// signal wakes one goroutine. Calls that come before it has woken count as one.
type signal chan struct{}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}
