package blackbox

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"sm-agent/test/rig"
	"sm-agent/test/tenant"
)

// allowance is how much memory the agent may map beyond what it has when idle.
const allowance = 32 << 20

// limit is a row of docs/limits.md. It has either try and refusal, or keeps.
type limit struct {
	name  string
	value int
	// far, if set, is tried after value and value+1.
	far int
	// large leaves it to "make test-limits". So does long, and on ARM to "make test-limits LONG=1".
	large, long bool
	// cloud, if set, gives the device a tenant.
	cloud tenant.Transport
	// arrange runs before the agent starts.
	arrange func(*capped)

	// try gives the agent n of the thing. It checks a success and returns "", or returns the refusal.
	try func(c *capped, n int) string
	// refusal is the part of that which names the limit.
	refusal string
	// afterChange says that the refusal cannot come before the plugin has made its change.
	afterChange bool
	// keeps gives the agent n of the thing, and returns how many it has kept.
	keeps func(c *capped, n int) int
}

func allLimits() []limit {
	return slices.Concat(requestLimits(), listLimits, queueLimits, socketLimits, settingLimits, archiveLimits, downloadLimits, keptLimits)
}

// capped is a device whose agent has a memory cap, and the plugin "pkg".
type capped struct {
	*rig.Device
	t      *testing.T
	plugin *rig.Plugin
	cloud  *tenant.Device
	fleet  *ddiServer
	acks   *rig.AckGate
	// apps is archive-dir, and root is package-root.
	apps, root string
	// caps has each process's cap.
	caps map[*rig.Agent]int64
	// undo ends what would keep the next request waiting.
	undo func()

	ids, added int
}

func newCapped(t *testing.T, cpu string, cloud tenant.Transport) *capped {
	t.Parallel()
	c := &capped{t: t, caps: map[*rig.Agent]int64{}, undo: func() {}}
	if cloud == "" {
		c.Device = rig.NewDevice(t, "max_queued_messages 50000")
	} else {
		c.cloud = tenant.NewDevice(t, cloud)
		client := rig.NewClient(t, c.cloud.Broker.Addr, rig.AgentTopics...)
		c.Device = &rig.Device{Client: client, Agent: c.cloud.Agent, Broker: c.cloud.Broker}
	}
	if cloud == tenant.Mapper {
		c.caps[c.cloud.Front] = c.cloud.Front.Cap(cpu, 2*allowance) // it gets the list as one message
	}
	c.caps[c.Agent], c.plugin = c.Agent.Cap(cpu, allowance), c.Agent.Plugin("pkg", "base=1")
	return c
}

func (c *capped) start() {
	if c.cloud == nil {
		start(c.Device)
	} else {
		c.cloud.Start()
	}
}

// id returns one that no request has had.
func (c *capped) id() int {
	c.ids++
	return c.ids
}

// upTo calls add until it has been called n times in all, for what piles up from try to try.
func (c *capped) upTo(n int, add func(i int)) {
	for ; c.added < n; c.added++ {
		add(c.added)
	}
}

// longTimeout is for work that can outlast the rig's timeout, under emulation or on a busy machine.
const longTimeout = 5 * time.Minute

// waitLong comes before the rig's wait for such work.
func waitLong(p *rig.Process, done func() bool) {
	for end := time.Now().Add(longTimeout); p.Running() && !done() && time.Now().Before(end); {
		time.Sleep(20 * time.Millisecond)
	}
}

// waitLongFor waits until a message on a topic has one of the beginnings.
func (c *capped) waitLongFor(client *rig.Client, topic string, beginnings ...string) {
	waitLong(c.Agent.Process, func() bool {
		return slices.ContainsFunc(client.Messages(topic), func(m rig.Message) bool {
			return slices.ContainsFunc(beginnings, func(b string) bool { return strings.HasPrefix(m.Payload, b) })
		})
	})
}

func (c *capped) slowUpdate(groups ...rig.Group) rig.Response {
	c.t.Helper()
	id := c.id()
	return c.slowAsk(id, rig.UpdateRequest(id, groups...))
}

func (c *capped) slowAsk(id int, request string) rig.Response {
	c.t.Helper()
	c.Send(rig.Update, request)
	status := fmt.Sprintf(`{"id":%d,"status":`, id)
	c.waitLongFor(c.Client, rig.Responses, status+`"successful"`, status+`"failed"`)
	return c.Final(rig.Update, id)
}

// reason returns "" for a success.
func (c *capped) reason(r rig.Response) string {
	c.t.Helper()
	want(c.t, "a success has no reason, and a failure has one", r.Status == "successful", r.Reason == "")
	return r.Reason
}

// wantWithinCap is needed because Linux only refuses the mapping after the one that passes the cap.
func (c *capped) wantWithinCap() {
	c.t.Helper()
	for agent, limit := range c.caps {
		left := limit - agent.Memory("VmData")
		if c.t.Logf("%.1f MiB are left under the cap", float64(left)/(1<<20)); left < 0 {
			c.t.Fail()
		}
	}
}

func tryLimits(t *testing.T, cpu string, chosen func(limit) bool) {
	t.Parallel()
	for _, l := range allLimits() {
		if chosen(l) {
			t.Run(l.name, func(t *testing.T) { l.test(newCapped(t, cpu, l.cloud)) })
		}
	}
}

func (l limit) test(c *capped) {
	t := c.t
	if l.arrange != nil {
		l.arrange(c)
	}
	c.start()
	for _, n := range []int{l.value, l.value + 1, l.far} {
		switch calls := len(c.Agent.Calls()); {
		case n == 0:
		case l.keeps != nil:
			want(t, fmt.Sprint("what is kept of ", n), l.keeps(c, n), l.value)
		case n == l.value:
			want(t, "the refusal at the limit", l.try(c, n), "")
		default:
			wantText(t, fmt.Sprint("the refusal of ", n), l.try(c, n), l.refusal)
			want(t, "the plugin was asked for a change", len(c.Agent.Calls()) > calls, l.afterChange)
		}
	}
	c.plugin.SetInstalled()
	c.plugin.On("install", "")
	c.plugin.On("update-list", "")
	c.undo()
	wantWorking(t, c.Device)
	c.wantWithinCap()
}

func TestReleaseLimits(t *testing.T) {
	tryLimits(t, rig.Host, func(l limit) bool { return !l.large && !l.long })
}

func TestReleaseLimitsCapBinds(t *testing.T) { wantCapBinds(t, rig.Host) }

// wantCapBinds is the control: an agent that collects no garbage dies under the cap, and does the same work without it.
func wantCapBinds(t *testing.T, cpu string) {
	agent, plugin := alone(t)
	agent.Cap(cpu, allowance)
	agent.Env = append(agent.Env, "GOGC=off", "GOMEMLIMIT=off")
	plugin.SetInstalled(slices.Repeat([]string{`{"name":"a","x":"` + letters(16_000) + `"}`}, 2600)...)
	complaint := regexp.MustCompile("out of memory|allocate")
	work := func(log string) *rig.Process {
		p := rig.Spawn(t, agent.Command("list"), agent.Dir+"/"+log)
		waitLong(p, func() bool { return complaint.MatchString(p.Log()) })
		return p
	}
	// Its end is not waited for: the emulator can hang once it is out of memory too.
	if log := work("capped.log").Log(); !complaint.MatchString(log) {
		t.Errorf("under the cap, the agent did not run out of memory:\n%.2000s", log)
	}
	agent.Program[1] = "--data=unlimited"
	want(t, "exit status with no cap", work("free.log").Wait(), 0)
}

// sized returns n modules whose names and versions have that many bytes in all.
func sized(n, bytes int) []string {
	modules := make([]string, n)
	for i := range modules {
		number := strconv.Itoa(i)
		modules[i] = number + letters((bytes+i)/n-len(number)-len("1")) + "=1"
	}
	return modules
}

func letters(n int) string { return strings.Repeat("x", n) }

func TestReleaseMemoryStaysBounded(t *testing.T) {
	c := newCapped(t, rig.Host, "")
	c.stateInMemory()
	c.plugin.On("update-list", `read -r _ name _; [ "$name" != m198 ] || head -c 100000000 /dev/zero; exit 0`)
	c.start()
	for id := range 200 {
		wantSuccess(t, c.Update(id, rig.Installs("pkg", fmt.Sprint("m", id))), "pkg: base=1")
		c.Forget()
	}
	c.wantWithinCap()
}
