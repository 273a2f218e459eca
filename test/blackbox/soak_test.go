package blackbox

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"sm-agent/test/rig"
	"sm-agent/test/tenant"
)

// behaveByName makes a module's name say how its install behaves.
const behaveByName = `case $name in
fail*) echo no >&2; exit 2 ;;
crash*) kill -SEGV $$ ;;
flood*) head -c 3000000 /dev/urandom ;;
slow*) sleep 0.1 ;;
orphan*) sleep 1 & ;;
hang*) exec sleep 30 ;;
esac`

var habits = []string{"good", "good", "good", "good", "slow", "slow", "slow", "fail", "crash", "flood", "orphan"}

// order is one request of the soak, as its requester knows it.
type order struct {
	front, module string
	// statuses returns all that the requester has received for it.
	statuses func() []string
	repeat   func()
}

// soak is a device with each front on, under a model that knows only what requesters and the plugin see.
type soak struct {
	t      *testing.T
	random *rand.Rand
	cloud  *tenant.Device
	agent  *rig.Agent
	plugin *rig.Plugin
	disk   *rig.Disk
	tedge  *rig.Client
	te     *rig.Te
	draft  *rig.Draft
	fleet  *ddiServer
	// fleetLink and link lead to the fleet server and the broker.
	fleetLink, link *rig.Proxy
	made            int
	listed          int // how many of the draft's lists have been accepted
}

func newSoak(t *testing.T, seed uint64) *soak {
	s := &soak{t: t, random: rand.New(rand.NewPCG(seed, 0)), cloud: tenant.NewDevice(t, tenant.Bridge), disk: rig.NewDisk(t, 16<<20)}
	addr := s.cloud.Broker.Addr
	s.agent, s.link = s.cloud.Agent, rig.NewProxy(t, addr)
	s.tedge, s.te, s.draft = rig.NewClient(t, addr, rig.Responses+"#"), rig.NewTe(t, addr), rig.NewDraft(t, addr)
	s.fleet = &ddiServer{t: t, agent: s.agent}
	s.fleetLink = rig.NewProxy(t, s.fleet.listen().Listener.Addr().String())
	s.agent.Program = []string{rig.Variant(t, rig.Version)}
	for key, value := range map[string]string{
		"broker": "tcp://" + s.link.Addr, "dialects": "tedge,te,draft", "on-busy": "queue", "state-dir": s.disk.Path + "/state",
		"install-window": "Mon 00:00-24:00", "plugin-timeout": "10s",
		"fleet-url": "http://" + s.fleetLink.Addr + "/acme", "device-id": "unit-1", "fleet-max-backoff": "100ms",
		"c8y-device-id": tenant.DeviceID,
	} {
		s.agent.Set(key, value)
	}
	s.setClock("2027-03-22T12:00:00Z")
	s.plugin = s.agent.Plugin("pkg")
	s.plugin.On("install", behaveByName)
	s.cloud.Tolerate(tenant.Stray) // a final status whose acknowledgement is lost comes again
	s.cloud.Start()
	s.waitFinished()
	return s
}

func (s *soak) clients() []*rig.Client { return []*rig.Client{s.tedge, s.te.Client, s.draft.Client} }

func (s *soak) setClock(now string) { rig.WriteFile(s.t, s.agent.Dir+"/clock", now, 0o644) }

func (s *soak) place(front, habit string) *order {
	s.made++
	id, o := s.made, &order{front: front, module: fmt.Sprint(habit, s.made), repeat: func() {}}
	group := rig.Installs("pkg", o.module+"=1")
	switch front {
	case "tedge":
		o.repeat = func() { s.tedge.Send(rig.Update, rig.UpdateRequest(id, group)) }
		o.statuses = func() []string { return strings.Fields(s.tedge.Statuses(rig.Update, id)) }
		o.repeat()
	case "te":
		path := fmt.Sprint(rig.TeUpdate, "/", id)
		s.te.Request(path, rig.TeUpdateRequest(group))
		o.statuses = func() []string { return strings.Fields(s.te.History(path)) }
	case "draft":
		before := len(s.draft.Messages(""))
		s.draft.Request(rig.DraftRequest(group))
		o.statuses = func() []string { return strings.Fields(strings.ToLower(s.draft.History()))[before:] }
	case "c8y":
		op := s.cloud.Install(o.module + "=1")
		o.statuses = func() []string { return []string{strings.ToLower(string(op.State().Status))} }
	case "fleet":
		action := s.fleet.offer(ddiAction{id: id, module: o.module + "=1"})
		o.statuses = func() (statuses []string) {
			s.fleet.do(func() {
				statuses = []string{map[string]string{"success": "successful", "failure": "failed"}[action.end]}
			})
			return statuses
		}
	case "socket":
		_, answer := s.agent.Curl("POST", "update", rig.UpdateRequest(id, group))
		number, last := rig.Decode[rig.Operation](s.t, answer).Number(), ""
		o.statuses = func() []string {
			if _, now := s.agent.Curl("GET", "operations/"+number, ""); strings.Contains(now, `"result"`) {
				last = now
			}
			return []string{rig.Decode[struct{ Result rig.Response }](s.t, cmp.Or(last, answer)).Result.Status}
		}
	}
	return o
}

func finals(statuses []string) []string {
	return slices.DeleteFunc(statuses, func(status string) bool { return status != "successful" && status != "failed" })
}

// waitFinished plays the draft's mapper until each order has a final status and the agent has nothing left to send.
func (s *soak) waitFinished(orders ...*order) {
	rig.Until(s.t, "the round to end", func() bool {
		for lists := s.draft.Messages(rig.DraftLists); s.listed < len(lists); s.listed++ {
			id := rig.Decode[rig.DraftList](s.t, lists[s.listed].Payload).ID
			s.draft.Publish(rig.DraftListStatuses, fmt.Sprintf(`{"id":%d,"status":"SUCCESSFUL"}`, id))
		}
		if slices.ContainsFunc(orders, func(o *order) bool { return len(finals(o.statuses())) == 0 }) {
			return false
		}
		_, status := s.agent.Curl("GET", "status", "")
		return strings.Contains(status, `"operations":[]`) && strings.Count(status, `"connected":true`) == 5
	})
	for _, client := range s.clients() {
		client.Publish("fence", "") // its acknowledgement comes after what the broker had for the client
	}
}

// faults has, for each, what happens before the requests and what after them.
func (s *soak) faults(orders *[]*order) map[string][2]func() {
	nothing, check := func() {}, func() { s.agent.Curl("POST", "check", "") }
	return map[string][2]func(){
		"none": {nothing, nothing},
		"kill": {nothing, func() { s.agent.Kill(); s.agent.Serve() }},
		"stop": {nothing, func() { s.agent.Stop(); s.agent.Serve() }},
		"broker": {nothing, func() {
			s.cloud.Broker.Stop()
			s.cloud.Broker.Start()
			for _, client := range s.clients() {
				client.Connect()
			}
			check()
		}},
		"cut":       {nothing, func() { s.link.Cut(); s.pause(); s.link.Restore(); check() }},
		"stall":     {nothing, func() { s.link.Stall(); s.pause(); s.link.Restore(); check() }},
		"cloud":     {nothing, func() { s.cloud.Link.Cut(); s.pause(); s.cloud.Link.Restore() }},
		"fleet":     {nothing, func() { s.fleetLink.Cut(); s.pause(); s.fleetLink.Restore() }},
		"full disk": {s.disk.Fill, s.disk.Free},
		"clock":     {func() { s.setClock("1970-01-01T00:00:00Z") }, func() { s.setClock("2027-03-29T12:00:00Z"); check() }},
		"duplicates": {nothing, func() {
			for _, o := range *orders {
				o.repeat()
			}
		}},
	}
}

func (s *soak) pause() { time.Sleep(time.Duration(s.random.Int64N(int64(150 * time.Millisecond)))) }

func (s *soak) round(fault string) {
	var orders []*order
	steps, calls := s.faults(&orders)[fault], len(s.agent.Calls())
	steps[0]()
	// The draft has no ids, so it gets one at a time.
	fronts := []string{"tedge", "tedge", "te", "te", "draft", "c8y", "c8y", "fleet", "fleet", "socket"}
	for _, i := range s.random.Perm(len(fronts))[:2+s.random.IntN(5)] {
		habit := habits[s.random.IntN(len(habits))]
		if s.random.IntN(400) == 0 {
			habit = "hang"
		}
		orders = append(orders, s.place(fronts[i], habit))
	}
	s.pause()
	steps[1]()
	s.waitFinished(orders...)
	s.verify(fault, orders, s.agent.Calls()[calls:])
	for _, m := range s.te.Messages(s.te.Topic(rig.TeUpdate + "/")) {
		if strings.Contains(m.Payload, `"init"`) {
			s.te.Retain(m.Topic, "")
		}
	}
	s.te.Forget()
	s.tedge.Forget()
	s.plugin.SetInstalled()
}

func (s *soak) verify(fault string, orders []*order, calls []string) {
	last := map[string]int{}
	for _, o := range orders {
		statuses, call := o.statuses(), "pkg install "+o.module+" --module-version 1"
		outcomes := slices.Compact(finals(slices.Clone(statuses)))
		place, installed := slices.Index(calls, call), slices.Contains(s.plugin.Installed(), o.module+"=1")
		sound := slices.Contains([]string{"good", "slow", "flood", "orphan"}, strings.TrimRight(o.module, "0123456789"))
		// A kill may come between the install and its record. A full disk refuses what it cannot record.
		mayFail := fault == "kill" || fault == "stop" || fault == "full disk" && place < 0
		// A request that comes again is answered again, and a broker that restarts repeats what was in flight.
		// The draft has neither ids nor retained states, so a result that is sent again after a start is announced again.
		replayed := o.front == "tedge" && fault == "duplicates" || fault == "broker" || o.front == "draft" && fault == "kill"
		// A fleet server goes on to its next action once it has answered for one, even if that answer is lost.
		passed := o.front == "fleet" && slices.Contains([]string{"kill", "stop", "fleet", "full disk"}, fault)
		for wrong, is := range map[string]bool{
			"has more than one outcome":       len(outcomes) != 1,
			"was executing after its end":     !replayed && slices.Contains(statuses[slices.Index(statuses, outcomes[0]):], "executing"),
			"ran twice":                       place >= 0 && slices.Contains(calls[place+1:], call),
			"ran before an earlier request":   !passed && place >= 0 && place < last[o.front],
			"succeeded, and is not installed": outcomes[0] == "successful" && !installed,
			"failed for no reason":            outcomes[0] == "failed" && sound && !mayFail,
		} {
			if is {
				s.t.Fatalf("under the fault %q, %s over %s %s: %v", fault, o.module, o.front, wrong, statuses)
			}
		}
		last[o.front] = max(last[o.front], place)
	}
}

// pass runs a round with each fault, in a random order.
func (s *soak) pass(faults ...string) {
	for _, i := range s.random.Perm(len(faults)) {
		s.round(faults[i])
	}
}

// footprint is what an agent at rest holds.
type footprint struct{ descriptors, anonymousKiB, goroutines int }

// measure waits for the agent to come to rest within a limit. Only the dump at its end tells of its goroutines, so it is then started again.
func (s *soak) measure(limit footprint) (f footprint) {
	time.Sleep(2500 * time.Millisecond) // it gives memory back after two seconds
	rig.Until(s.t, fmt.Sprintf("the descriptors and memory to be within %+v", limit), func() bool {
		f.descriptors, f.anonymousKiB = s.agent.Descriptors(), int(s.agent.Memory("RssAnon")>>10)
		return f.descriptors <= limit.descriptors && f.anonymousKiB <= limit.anonymousKiB
	})
	s.agent.Signal(syscall.SIGQUIT)
	s.agent.Wait()
	log, dump, _ := strings.Cut(s.agent.Log(), "SIGQUIT: quit")
	rig.WriteFile(s.t, s.agent.Dir+"/agent.log", log, 0o644) // the rig would take the dump for a crash
	if f.goroutines = strings.Count(dump, "\ngoroutine "); f.goroutines == 0 || f.goroutines > limit.goroutines {
		s.t.Fatalf("%d goroutines, and %d may be:%s", f.goroutines, limit.goroutines, dump)
	}
	s.agent.Serve()
	s.waitFinished()
	return f
}

// TestSoak takes its length from SOAK_OPERATIONS, and its choices from SOAK_SEED.
func TestSoak(t *testing.T) {
	t.Parallel()
	operations, _ := strconv.Atoi(cmp.Or(os.Getenv("SOAK_OPERATIONS"), "50"))
	seed, _ := strconv.ParseUint(cmp.Or(os.Getenv("SOAK_SEED"), "1"), 10, 64)
	t.Logf("SOAK_SEED=%d", seed)
	s := newSoak(t, seed)
	survived := []string{"broker", "cut", "stall", "cloud", "fleet", "full disk", "clock", "duplicates", "none"}
	s.pass(survived...)
	young := s.measure(footprint{descriptors: s.agent.Descriptors() + 2, anonymousKiB: 6 << 10, goroutines: 100})

	for s.pass("kill", "kill", "stop"); s.made < operations/2; {
		s.pass(append(survived, "kill", "kill", "stop")...)
	}
	// The second half is one run of the agent, in which a leak can show.
	for s.pass(survived...); s.made < operations; {
		s.pass(survived...)
	}
	old := s.measure(footprint{young.descriptors + 2, young.anonymousKiB + 1024, young.goroutines + 4})

	// The directory grows until it has its 64 results and 16 logs.
	var files, size int64
	for _, info := range rig.Files(s.agent.StateDir) {
		files, size = files+1, size+info.Size()
	}
	want(t, fmt.Sprintf("%d files of %d bytes are within the documented bounds", files, size), files < 120 && size < 3<<20, true)
	t.Logf("%d operations; %d files of %d bytes; from %+v to %+v", s.made, files, size, young, old)
}
