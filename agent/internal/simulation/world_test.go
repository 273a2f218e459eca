package simulation

import (
	"context"
	"fmt"
	"hash/fnv"
	"math/rand/v2"
	"sync"
	"testing/synctest"
	"time"

	"sm-agent/agent"
	"sm-agent/fsstate"
	"sm-agent/internal/disktest"
	"sm-agent/internal/durable"
	"sm-agent/plugins"
	"sm-agent/proto"
)

const stateDir = "/state"

// world is one device, its requesters, and all that the model knows of them.
type world struct {
	random *rand.Rand
	// trouble scales the odds of faults, so that some histories are calm and long.
	trouble int
	policy  agent.Policy
	offset  time.Duration // of the device's clock

	disk   *disktest.Disk
	faults faults
	device device
	fronts []*front
	agent  *process
	model

	// trace is a digest of all that has happened. With verbose, lines has it in words.
	trace   uint64
	verbose bool
	lines   []string
}

// faults is what the disk does to the next writes.
type faults struct {
	countdown int // writes until next happens
	next      disktest.Fault
	lasting   int // how many more writes fail after that one
	// crashedAt is when a write ended the last run of the agent, or zero.
	crashedAt time.Time
}

// process is one run of the agent.
type process struct {
	*world
	mount  *disktest.Mount
	engine *agent.Engine
	stop   context.CancelFunc
	ended  chan struct{}
	// gates are the calls of scripted parts that wait for a step to let them return.
	gates   []*gate
	gatesMu sync.Mutex
	// beginnings are for the model, once the step has ended.
	beginnings []beginning
	onTrial    bool
	// stopping says that it has been asked to stop or to restart, and starts nothing new.
	stopping bool
	// rebooting says that the device has been asked to restart.
	rebooting bool
}

func newWorld(seed uint64, verbose bool) *world {
	w := &world{random: rand.New(rand.NewPCG(seed, 0)), disk: disktest.New(), verbose: verbose, fronts: newFronts()}
	w.device, w.model = newDevice(), newModel()
	w.trouble = pick(w, 0, 1, 1, 3, 10)
	w.policy = agent.Policy{
		PluginTimeout: 1000 * time.Hour, RestartTimeout: time.Minute, StopTimeout: 20 * time.Second, WaitLimit: time.Hour,
		Manual: w.oneIn(8), Timetable: pick(w, nil, mornings), Resumes: pick(w, 0, 0, 2),
	}
	w.disk.Inject = w.inject
	return w
}

func (w *world) inject() disktest.Fault {
	switch f := &w.faults; {
	case f.countdown > 1:
		f.countdown--
	case f.countdown == 1:
		if f.countdown = 0; f.next == disktest.Crash {
			f.crashedAt = w.now()
		}
		return f.next
	case f.lasting > 0:
		f.lasting--
		return disktest.IOError
	}
	return disktest.None
}

func (w *world) oneIn(n int) bool { return w.random.IntN(n) == 0 }

func pick[T any](w *world, from ...T) T { return from[w.random.IntN(len(from))] }

func (w *world) now() time.Time { return time.Now().UTC().AddDate(30, 0, 0).Add(w.offset) }

// note adds to the trace. Its arguments must not depend on timing.
func (w *world) note(what string, number int64, detail string) {
	h := fnv.New64a()
	_, _ = h.Write([]byte(what + detail)) // a hash takes every write
	w.trace = (w.trace^h.Sum64())*1099511628211 + uint64(number)
	if w.verbose {
		w.lines = append(w.lines, fmt.Sprintf("%s %s %d %s", w.now().Format("15:04:05"), what, number, detail))
	}
}

// start runs the agent, as the service does.
func (w *world) start() {
	p := &process{world: w, mount: w.disk.Mount(), ended: make(chan struct{}), onTrial: w.device.trial == trialPending}
	w.agent = p
	w.note("start", 0, fmt.Sprint("on trial: ", p.onTrial))
	p.engine = agent.New(agent.Config{
		Store:   fsstate.OpenOn(durable.Disk{FS: p.mount}, stateDir),
		Plugins: &plugins.Finder{Dir: "/nonexistent", Builtin: []plugins.Plugin{plugin{p, packages}, plugin{p, slot}, plugin{p, plugins.AgentName}}},
		Fetcher: fetcher{p}, Rebooter: rebooter{p}, Self: self{p},
		Clock:    func() (time.Time, bool) { return w.now(), true },
		Observe:  func(proto.Event) {},
		Policy:   w.policy,
		Handlers: []agent.Handler{logHandler{p}},
	})
	for _, f := range w.fronts {
		f.attach(p.engine)
	}
	p.engine.Start()
	w.started()

	ctx, stop := context.WithCancel(context.Background())
	p.stop = func() {
		p.stopping = true
		stop()
	}
	go func() {
		defer close(p.ended)
		if p.onTrial {
			<-ctx.Done() // a binary on trial only records requests
		} else {
			p.engine.Run(ctx)
		}
	}()
	w.wait()
	for _, f := range w.fronts {
		w.reconnect(f)
	}
}

// wait returns once every goroutine of the agent is blocked. Only then may a step look at what has happened.
func (w *world) wait() {
	synctest.Wait()
	for _, b := range w.agent.beginnings {
		w.begins(b)
	}
	w.agent.beginnings = nil
}

// dead reports whether the process has ended. Its goroutines may still be
// running, but nothing that they do has any effect.
func (p *process) dead() bool { return p.mount.Crashed() }

// kill ends the agent at once, and with powerCut the device too.
func (w *world) kill(powerCut bool) {
	w.wait()
	p := w.agent
	p.mount.Crash()
	w.note("agent ends", 0, fmt.Sprint("power cut: ", powerCut))
	p.stop()
	for _, g := range p.gates {
		close(g.open)
	}
	p.gates = nil
	<-p.ended
	w.wait()
	if powerCut {
		w.disk.CutPower(w.random)
		w.device.boots++
	}
	if p.onTrial && !w.oneIn(4) {
		w.device.trial = pick(w, trialKept, trialRolledBack)
	}
	w.ended()
}

// keepRunning waits for the effects of a step, and starts the agent again if it has ended.
func (w *world) keepRunning() {
	for w.wait(); ; w.wait() {
		select {
		case <-w.agent.ended:
			w.kill(w.agent.rebooting)
		default:
			if !w.agent.dead() {
				return
			}
			w.kill(w.oneIn(2))
		}
		w.start()
	}
}

// run takes the device through so many requests, and then lets all of them end.
func (w *world) run(requests int) {
	w.start()
	for w.keepRunning(); len(w.requests) < requests && w.violation == nil; w.keepRunning() {
		w.step()
	}
	if w.violation == nil {
		w.calmDown()
	}
	w.kill(false)
}

// calmDown ends every fault and every reason to wait.
func (w *world) calmDown() {
	w.note("calm", 0, "")
	w.faults.countdown, w.faults.lasting = 0, 0
	w.disk.SetFull(false)
	for idle := 0; idle < 12 && w.violation == nil; idle++ {
		for w.keepRunning(); w.progress() && w.violation == nil; w.keepRunning() {
			idle = 0
		}
		status := w.agent.engine.Status()
		if w.agent.onTrial || w.agent.rebooting {
			w.agent.stop()
			idle = 0
			continue
		} else if len(status.Operations) == 0 && idle > 0 {
			break
		}
		for _, name := range status.Holds {
			w.unhold(name)
		}
		for _, op := range status.Operations {
			w.release(op.Number)
		}
		w.offset += 6 * time.Hour
		w.agent.engine.Alive()
		time.Sleep(11 * time.Second)
	}
	left, _ := w.disk.Mount().Names(stateDir + "/operations") // there may be no such directory
	w.finished(left)
}
