package simulation

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"sm-agent/agent"
	"sm-agent/plugins"
	"sm-agent/proto"
)

// The software types, beside the agent's own.
const (
	packages = "pkg"
	// slot holds one module, and its remove empties it whatever the name.
	slot = "slot"
)

// device is what outlasts the agent, apart from its disk.
type device struct {
	installed map[string]map[string]string // versions, by type and name
	boots     int
	// trial is how far the self-update of operation tried has come.
	trial trial
	tried int64
}

type trial int

const (
	noTrial trial = iota
	trialPending
	trialKept
	trialRolledBack
)

func newDevice() device {
	return device{installed: map[string]map[string]string{packages: {}, slot: {}, plugins.AgentName: {}}}
}

var (
	errScripted = errors.New("the scripted part has failed")
	errDead     = errors.New("the process has ended")
)

// gate holds one call until a step opens it.
type gate struct {
	name string
	open chan bool // receives whether the call is to fail
}

// block waits even after the call's context has ended, so that a step decides when its goroutine runs.
func (p *process) block(name string) error {
	if p.dead() {
		return errDead
	}
	g := &gate{name, make(chan bool, 1)}
	p.gatesMu.Lock()
	p.gates = append(p.gates, g)
	p.gatesMu.Unlock()
	if fail := <-g.open; p.dead() {
		return errDead
	} else if fail {
		p.partFailed()
		return errScripted
	}
	return nil
}

// openGate lets one waiting call return, and reports whether there was any.
func (w *world) openGate(fail bool) bool {
	p := w.agent
	if len(p.gates) == 0 {
		return false
	}
	slices.SortStableFunc(p.gates, func(a, b *gate) int { return strings.Compare(a.name, b.name) })
	i := w.random.IntN(len(p.gates))
	g := p.gates[i]
	p.gates = slices.Delete(p.gates, i, i+1)
	w.note("return", 0, g.name+" fails: "+strconv.FormatBool(fail))
	g.open <- fail
	return true
}

type plugin struct {
	*process
	typ string
}

func (p plugin) Type() string { return p.typ }

// call is one use of the device.
func (p plugin) call(name string) error {
	defer p.useDevice()()
	return p.block(name)
}

func (p plugin) List(_ context.Context, _ plugins.Call, add func(name, version []byte) error) error {
	if p.typ == packages { // one gate for each list is enough
		if err := p.call("list"); err != nil {
			return err
		}
	}
	installed := p.device.installed[p.typ]
	for _, name := range slices.Sorted(maps.Keys(installed)) {
		if err := add([]byte(name), []byte(installed[name])); err != nil {
			return err
		}
	}
	return nil
}

// beginning is the moment at which an operation began to change the device.
type beginning struct {
	number int64 // 0 if the engine says that none is installing
	at     time.Time
}

// changeBegins is called at the first step of a change, and may be called at later ones.
func (p *process) changeBegins() {
	b, ops := beginning{at: p.now()}, p.engine.Status().Operations
	if i := slices.IndexFunc(ops, func(op agent.OperationStatus) bool { return op.State == agent.Installing }); i >= 0 {
		b.number = ops[i].Number
	}
	if !p.dead() {
		p.beginnings = append(p.beginnings, b)
	}
}

func (p plugin) Prepare(context.Context, plugins.Call) error {
	p.changeBegins()
	return p.call("prepare")
}

// Prefetch makes the plugin a package manager that downloads for an update which has to wait.
func (p plugin) Prefetch(context.Context, plugins.Call) error {
	if p.typ != packages {
		return nil
	}
	return p.call("prefetch")
}

func (plugin) Release(context.Context, plugins.Call) {}

func (p plugin) Finalize(context.Context, plugins.Call) error { return nil }

func (p plugin) Apply(_ context.Context, _ plugins.Call, c plugins.Change) error {
	if p.dead() {
		return errDead
	}
	installed := p.device.installed[p.typ]
	if p.typ == plugins.AgentName && installed[c.Name] == c.Version {
		return nil
	}
	r := p.applies(c)
	if err := p.call("apply"); err != nil {
		return err
	} else if p.typ == plugins.AgentName {
		return agent.ErrStaged
	}
	if p.typ == slot {
		clear(installed)
	}
	if delete(installed, c.Name); c.Action == proto.Install {
		installed[c.Name] = c.Version
	}
	p.applied(r, c)
	return nil
}

// logHandler is a kind that runs beside an install.
type logHandler struct{ *process }

func (logHandler) Traits() agent.Traits { return agent.Traits{Kind: logKind, Access: agent.Concurrent} }

func (logHandler) Validate(*proto.Operation) error { return nil }

func (h logHandler) Run(_ context.Context, t *agent.Task) (proto.Result, error) {
	return proto.Result{Data: []byte(`{"content":""}`)}, h.block("log " + strconv.FormatInt(t.Number(), 10))
}

type fetcher struct{ *process }

func (f fetcher) Fetch(ctx context.Context, d agent.Download) (string, error) {
	err := f.block("fetch " + strconv.FormatInt(d.About.Operation, 10))
	if ctx.Err() != nil {
		return "", context.Cause(ctx)
	}
	return "/file", err
}

func (fetcher) Size(context.Context, *proto.File) (proto.Size, error) { return proto.Size{}, nil }
func (fetcher) Release(int64, bool)                                   {}
func (fetcher) Sweep(func(int64) bool)                                {}

type rebooter struct{ *process }

func (r rebooter) BootID() (string, error) {
	r.changeBegins() // it is a restart's first step
	return strconv.Itoa(r.device.boots), nil
}

func (r rebooter) Reboot(context.Context) error {
	if r.dead() {
		return errDead
	}
	if err := r.block("reboot"); err != nil {
		return err
	}
	r.reboots()
	r.rebooting = true
	return nil
}

type self struct{ *process }

func (s self) Switch(operation int64) error {
	if s.dead() {
		return errDead
	}
	s.device.trial, s.device.tried, s.stopping = trialPending, operation, true
	return nil
}

func (s self) Outcome(operation int64) error {
	switch d := &s.device; {
	case d.tried != operation, d.trial == trialRolledBack:
		return errScripted
	case d.trial == trialPending:
		return agent.ErrOnTrial
	}
	r := s.attempts[operation].request
	s.device.installed[plugins.AgentName][plugins.AgentName] = r.version
	s.applied(r, plugins.Change{Action: proto.Install, Name: plugins.AgentName})
	return nil
}

func (self) Replaced() bool { return false }
