package main

import (
	"os"
	"time"

	"sm-agent/test/rig"
	"sm-agent/test/tenant"
)

// cloud has each side connect to the stand-in tenant over TLS, and list its software.
func cloud(r *report) {
	ours := tenant.NewDevice(r, tenant.Direct)
	quickPlugin(r, ours.Agent.PluginDir, listed)
	ours.Start()
	var theirs []*rig.Process
	if os.Getenv("TEDGE") != "" {
		d := tenant.NewDevice(r, tenant.Bridge)
		d.Tolerate(tenant.Malformed) // their mapper uses templates that the stand-in does not know
		e, te := rig.NewThinEdge(r, d.Broker), rig.NewTe(r, d.Broker.Addr)
		quickPlugin(r, e.Dir+"/sm-plugins", listed)
		theirs = []*rig.Process{d.Broker.Process, e.Start("tedge-mapper", "c8y"), e.Start("tedge-agent")}
		te.Take("their list", func(m rig.Message) bool { return len(m.Payload) > 10*listed })
	}
	time.Sleep(2 * idleDelay)
	for _, name := range []string{"VmRSS", "Pss", "RssAnon"} {
		own, sum := ours.Agent.Memory(name), int64(0)
		for _, p := range theirs {
			sum += p.Memory(name)
		}
		switch both := mib(own) + ", theirs " + mib(sum); {
		case theirs == nil:
			r.note(name, mib(own))
		case name == "VmRSS":
			r.check(name, both+", "+ratio(own, sum), "at most 0.35x", own*100 <= sum*35)
		default:
			r.note(name, both+", "+ratio(own, sum))
		}
	}
}
