package main

import (
	"fmt"
	"slices"
	"strings"

	"sm-agent/test/rig"
)

const requestLimit = 1 << 20

// worstInputs each get a new agent. Each waits for the status that shows that
// its input was dealt with as meant.
var worstInputs = []struct {
	name string
	send func(*trial)
}{
	{"1 MiB of 0, in an unknown field", func(t *trial) { t.ask(rig.List, filled(`{"id":1,"x":[`, "0,", `0]}`), "successful") }},
	{"1 MiB of 0, in a module", func(t *trial) {
		t.ask(rig.Update, filled(`{"id":1,"updateList":[{"modules":[{"name":"a","action":"install","x":[`, "0,", `0]}]}]}`), "successful")
	}},
	{"1 MiB of keys", func(t *trial) { t.ask(rig.List, filled(`{"id":1,`, `"":0,`, `"":0}`), "successful") }},
	{"1 MiB of empty groups", func(t *trial) {
		t.ask(rig.Update, filled(`{"id":1,"updateList":[`, `{"modules":[]},`, `0]}`), "failed")
	}},
	{"1 MiB of nesting", func(t *trial) { t.ask(rig.List, filled(`{"id":1,"x":`, "[", ""), "failed") }},
	{"10,000 modules in one batch", func(t *trial) {
		t.plugin.On("update-list", "exec cat")
		t.ask(rig.Update, largestUpdate(1), "successful")
	}},
	{"10,000 modules that fail with a long reason", func(t *trial) {
		t.plugin.On("update-list", `head -c 100000 /dev/zero | tr '\0' '"' >&2; exit 2`)
		t.ask(rig.Update, largestUpdate(1), "failed")
	}},
	{"a message of 50 MB", func(t *trial) { t.ask(rig.Update, `{"id":1,"x":"`+strings.Repeat("x", 50e6)+`"}`, "failed") }},
	{"60 queued updates of 10,000 modules", func(t *trial) {
		t.plugin.On("update-list", "exit 0")
		gate := t.plugin.Hold("prepare")
		for id := 60; id > 0; id-- {
			t.Send(rig.Update, largestUpdate(id))
		}
		t.Publish("tedge/health-check", "")
		t.WaitUp()
		gate.Open()
		t.Final(rig.Update, 1) // the queue may refuse the last ones
	}},
	{"100 invalid requests of 1 MiB", func(t *trial) {
		for range 100 {
			t.Send(rig.Update, filled(`{"id":2,"updateList":[`, "0,", `0]}`))
		}
		t.ask(rig.List, `{"id":1}`, "successful")
	}},
	{"3,000 list requests during an install", func(t *trial) {
		gate := t.plugin.Hold("install")
		t.Send(rig.Update, rig.UpdateRequest(1, rig.Installs("pkg", "a")))
		gate.WaitReached()
		for id := range 3000 {
			t.Send(rig.List, fmt.Sprintf(`{"id":%d}`, id))
		}
		t.Final(rig.List, 2999)
	}},
	{"a list of 100,000 modules, five times", func(t *trial) {
		t.plugin.SetInstalled(longNames(100_000)...)
		for range 5 {
			t.ask(rig.List, `{"id":1}`, "successful")
		}
	}},
	{"that list, of characters that need escapes", func(t *trial) {
		t.plugin.SetInstalled(slices.Repeat([]string{strings.Repeat("\x01", 76) + "=1"}, 100_000)...)
		t.ask(rig.List, `{"id":1}`, "successful")
	}},
	{"that list, and a sync of 10,000 that prunes it", func(t *trial) {
		t.plugin.SetInstalled(longNames(100_000)...)
		t.plugin.On("update-list", "exec cat")
		t.Send(rig.Sync, `{"id":1,"prune":true,"softwareList":`+rig.Groups{rig.Modules("pkg", rig.Numbered(10_000)...)}.JSON()+`}`)
		t.Final(rig.Sync, 1) // a plan this long may be refused
	}},
	{"that list after an update of 10,000", func(t *trial) {
		t.plugin.SetInstalled(longNames(100_000)...)
		t.plugin.On("update-list", "exit 2")
		t.ask(rig.Update, largestUpdate(1), "failed")
	}},
	{"a plugin that prints 100 MB", func(t *trial) {
		t.plugin.On("install", "head -c 50000000 /dev/zero; yes | head -c 50000000 >&2; exit 2")
		t.ask(rig.Update, rig.UpdateRequest(1, rig.Installs("pkg", "a")), "failed")
	}},
	{"a list that is one line of 100 MB", func(t *trial) {
		t.plugin.On("list", "exec head -c 100000000 /dev/zero")
		t.ask(rig.List, `{"id":1}`, "failed")
	}},
}

func peak(r *report) {
	for _, input := range worstInputs {
		r.run(func(r *report) {
			d := rig.NewDevice(r, "max_queued_messages 10000")
			t := &trial{Device: d, t: r, plugin: d.Agent.Plugin("pkg")}
			d.Agent.Set("on-busy", "queue")
			d.Start()
			d.List()
			input.send(t)
			bytes := d.Agent.Memory("VmHWM")
			r.check(input.name, mib(bytes), "under 24 MiB", bytes < 24<<20)
		})
	}
}

type trial struct {
	*rig.Device
	t      rig.T
	plugin *rig.Plugin
}

// ask sends a request whose id is 1.
func (t *trial) ask(command, request, status string) {
	if r := t.Ask(command, 1, request); r.Status != status {
		t.t.Fatalf("the status is %s, not %s: %s", r.Status, status, r.Reason)
	}
}

// filled repeats middle for as long as the request stays within the limit.
func filled(start, middle, end string) string {
	return start + strings.Repeat(middle, (requestLimit-len(start)-len(end))/len(middle)) + end
}

// largestUpdate is at the limit of modules, and close to that of bytes.
func largestUpdate(id int) string {
	return rig.UpdateRequest(id, rig.Installs("pkg", longNames(10_000)...))
}

func longNames(n int) []string {
	modules := make([]string, n)
	for i := range modules {
		modules[i] = fmt.Sprintf("module-%040d=1.2.3-4+b5", i)
	}
	return modules
}
