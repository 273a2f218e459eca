package blackbox

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"sm-agent/test/rig"
	"sm-agent/test/tenant"
)

// requester asks for installs over one protocol, so that one scenario serves every front.
type requester struct {
	agent *rig.Agent
	// start starts the agent, and returns once it takes requests.
	start func()
	// ask returns a wait for the request's outcome.
	ask func(id int, module string) func() outcome
	// repeat delivers a request again, as the network may. It returns once the agent has it, or soon will.
	repeat       func(id int, module string)
	cut, restore func()
}

type outcome struct {
	successful bool
	reason     string
}

func outcomeOf(status, reason string) outcome {
	return outcome{strings.EqualFold(status, "successful"), reason}
}

// onBroker sets up a dialect behind a link that can be cut.
func onBroker(t *testing.T, dialect string, requests func(*rig.Device) requester) requester {
	d := rig.NewDevice(t)
	d.Agent.Set("dialects", dialect)
	link, r := d.Proxy(), requests(d)
	r.cut, r.restore = link.Cut, link.Restore
	return r
}

func overTedge(d *rig.Device) requester {
	send := func(id int, module string) { d.Send(rig.Update, install(id, module)) }
	return requester{agent: d.Agent, start: d.Start, repeat: send, ask: func(id int, module string) func() outcome {
		send(id, module)
		return func() outcome {
			r := d.Final(rig.Update, id)
			return outcomeOf(r.Status, r.Reason)
		}
	}}
}

func overTe(t *testing.T, agent *rig.Agent, broker *rig.Broker) requester {
	te := rig.NewTe(t, broker.Addr)
	path := func(id int) string { return fmt.Sprint(rig.TeUpdate, "/", id) }
	send := func(id int, module string) { te.Request(path(id), rig.TeUpdateRequest(rig.Installs("pkg", module))) }
	start := func() {
		agent.Start()
		te.WaitReady(agent.Pid())
	}
	return requester{agent: agent, start: start, repeat: send, ask: func(id int, module string) func() outcome {
		send(id, module)
		return func() outcome {
			r := te.Outcome(path(id))
			return outcomeOf(r.Status, r.Reason)
		}
	}}
}

func overDraft(t *testing.T, agent *rig.Agent, broker *rig.Broker) requester {
	draft := rig.NewDraft(t, broker.Addr)
	send := func(_ int, module string) { draft.Request(rig.DraftRequest(rig.Installs("pkg", module))) }
	start := func() {
		agent.Start()
		draft.List()
	}
	return requester{agent: agent, start: start, repeat: send, ask: func(id int, module string) func() outcome {
		send(id, module)
		return func() outcome { return draftOutcome(t, draft) }
	}}
}

// draftOutcome accepts each list until a final status comes.
func draftOutcome(t *testing.T, draft *rig.Draft) outcome {
	for {
		m := draft.Take("a list or a status", func(rig.Message) bool { return true })
		if m.Topic == rig.DraftLists {
			draft.Publish(rig.DraftListStatuses, fmt.Sprintf(`{"id":%d,"status":"SUCCESSFUL"}`, rig.Decode[rig.DraftList](t, m.Payload).ID))
		} else if s := rig.Decode[rig.DraftStatus](t, m.Payload); s.Status != "EXECUTING" {
			return outcomeOf(s.Status, s.Reason)
		}
	}
}

func overC8y(d *tenant.Device) requester {
	d.Tolerate(tenant.Stray) // a cut can meet the 501 on its way, and the final status is then sent twice
	return requester{
		agent: d.Agent, start: d.Start, cut: d.Link.Cut, restore: d.Link.Restore,
		repeat: func(_ int, module string) {
			name, version, _ := strings.Cut(module, "=")
			d.Send(tenant.Row("528", tenant.DeviceID, name, version, " ", "install"))
		},
		ask: func(_ int, module string) func() outcome {
			op := d.Install(module)
			return func() outcome {
				state := op.Wait()
				return outcomeOf(string(state.Status), state.Reason)
			}
		},
	}
}

// overSocket has no link to cut but the client's own, which each call opens again.
func overSocket(t *testing.T, agent *rig.Agent) requester {
	send := func(id int, module string) string {
		_, answer := agent.Curl("POST", "update", install(id, module))
		return rig.Decode[rig.Operation](t, answer).Number()
	}
	return requester{
		agent: agent, start: agent.Serve, cut: func() {}, restore: func() {}, repeat: func(id int, module string) { send(id, module) },
		ask: func(id int, module string) func() outcome {
			number := send(id, module)
			return func() outcome {
				r := rig.ParseResponse(t, agent.Run("status", number, "--follow", "--json").Stdout)
				return outcomeOf(r.Status, r.Reason)
			}
		},
	}
}

// overFleet has nothing to repeat: a server offers an action at each poll until it has ended.
func overFleet(t *testing.T) requester {
	s := newDDIServer(t)
	link := rig.NewProxy(t, s.web.Listener.Addr().String())
	s.agent.Set("fleet-url", "http://"+link.Addr+"/acme")
	return requester{
		agent: s.agent, start: s.agent.Serve, cut: link.Cut, restore: link.Restore, repeat: func(int, string) { s.agent.Run("check") },
		ask: func(id int, module string) func() outcome {
			a := s.offer(ddiAction{id: id, module: module})
			return func() (o outcome) {
				s.until("the action's end", func() bool {
					if o.successful = a.end == "success"; a.end == "failure" {
						o.reason = a.details
					}
					return a.end != ""
				})
				return o
			}
		},
	}
}

var requesters = map[string]func(*testing.T) requester{
	"tedge": func(t *testing.T) requester { return onBroker(t, "tedge", overTedge) },
	"te": func(t *testing.T) requester {
		return onBroker(t, "te", func(d *rig.Device) requester { return overTe(t, d.Agent, d.Broker) })
	},
	"draft": func(t *testing.T) requester {
		return onBroker(t, "draft", func(d *rig.Device) requester { return overDraft(t, d.Agent, d.Broker) })
	},
	"c8y direct": func(t *testing.T) requester { return overC8y(tenant.NewDevice(t, tenant.Direct)) },
	"c8y bridge": func(t *testing.T) requester { return overC8y(tenant.NewDevice(t, tenant.Bridge)) },
	"c8y mapper": func(t *testing.T) requester { return overC8y(tenant.NewDevice(t, tenant.Mapper)) },
	"fleet":      overFleet,
	"socket":     func(t *testing.T) requester { return overSocket(t, rig.NewAgent(t)) },
}

func TestEveryFront(t *testing.T) {
	t.Parallel()
	for name, newRequester := range requesters {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRequester(t)
			plugin := r.agent.Plugin("pkg", "base=1")
			plugin.On("install", `[ "$name" != bad ] || { echo no such thing >&2; exit 2; }`)
			r.start()
			// during asks for an install, lets something happen while the plugin is at it, and returns the outcome.
			during := func(id int, module string, happen, afterwards func()) outcome {
				gate := plugin.Hold("install")
				wait := r.ask(id, module+"=1")
				gate.WaitReached()
				happen()
				gate.Open()
				afterwards()
				return wait()
			}
			nothing := func() {}

			want(t, "a success", r.ask(1, "good=1")(), outcome{successful: true})
			wantText(t, "a failure", r.ask(2, "bad=1")().reason, "Could not install bad: no such thing")
			want(t, "a duplicate", during(3, "twice", func() {
				r.repeat(3, "twice=1")
				r.agent.Status() // which takes longer than a message on loopback
				r.agent.Status()
			}, nothing), outcome{successful: true})
			want(t, "a lost link", during(4, "offline", r.cut, func() {
				rig.Until(t, "the install", func() bool { return strings.Contains(plugin.File("installed"), "offline") })
				r.restore()
			}), outcome{successful: true})
			crashed := during(5, "crash", func() { r.agent.Kill() }, func() {
				r.agent.Start()
				r.agent.WaitSocket()
			})
			want(t, "a crash: "+crashed.reason, !crashed.successful && strings.Contains(crashed.reason, "interrupted"), true)
			want(t, "the next request", r.ask(6, "next=1")(), outcome{successful: true})

			want(t, "installs", r.agent.CountCalls("pkg install"), 6)
			want(t, "installed", plugin.Installed(), []string{"base=1", "good=1", "twice=1", "offline=1", "next=1"})
		})
	}
}

func TestAllFrontsAtOnce(t *testing.T) {
	t.Parallel()
	cloud := tenant.NewDevice(t, tenant.Bridge)
	agent, broker := cloud.Agent, cloud.Broker
	agent.Set("dialects", "tedge,te,draft")
	plugin := agent.Plugin("pkg")
	plugin.On("install", `mkdir "$home/busy" && sleep 0.05 && rmdir "$home/busy" || exit 2`)
	d := &rig.Device{Client: rig.NewClient(t, broker.Addr, rig.AgentTopics...), Agent: agent, Broker: broker}
	all := []requester{overDraft(t, agent, broker), overTedge(d), overTe(t, agent, broker), overC8y(cloud), overSocket(t, agent)}
	cloud.Start()
	rig.Until(t, "each link", func() bool { return len(agent.Status().Links) == 4 })

	// thin-edge.io's mapper sends such a copy of each te/ command.
	d.Send(rig.Update, strings.Replace(install(0, "copy=1"), "0", `"c8y-mapper-7"`, 1))
	var waits []func() outcome
	for i, r := range all {
		waits = append(waits, r.ask(1, fmt.Sprintf("m%d=1", i)))
	}
	for i, wait := range waits {
		want(t, fmt.Sprint("front ", i), wait(), outcome{successful: true})
	}
	want(t, "installs", agent.CountCalls("pkg install"), len(all))
	rig.Until(t, "the cloud to learn of the others' installs", func() bool { return len(cloud.Inventory().Installed()) == len(all) })
}

func TestFrontThatIsOffHasNoGoroutine(t *testing.T) {
	d, _ := started(t)
	// The dump is kept apart, since the rig takes one in the log for a crash.
	d.Agent.Stop()
	service := rig.Spawn(t, d.Agent.Command("run"), d.Agent.Dir+"/dump")
	d.Health("up", service.Pid())
	service.Signal(syscall.SIGQUIT)
	service.Wait()
	wantText(t, "the goroutines", service.Log(), "sm-agent/agent/tedge.")
	for _, front := range []string{"te", "draft", "c8y", "fleet"} {
		wantNoText(t, "the goroutines", service.Log(), "sm-agent/agent/"+front+".")
	}
}

func TestReleaseTagsLeavePartsOut(t *testing.T) {
	agent, _ := alone(t)
	source := rig.Source(t)
	small := rig.Build(t, "tagged/sm-agent", func(output string) []string {
		return []string{"env", "TAGS=no_tedge,no_te,no_draft,no_c8y,no_fleet,no_apt,no_opkg,no_archive", source + "/scripts/build.sh", output}
	})
	content, err := os.ReadFile(small)
	rig.Check(t, err)
	for _, front := range []string{"tedge", "te", "draft", "c8y", "fleet"} {
		method := "sm-agent/agent/" + front + ".(*front)."
		want(t, front+" is in the whole binary", strings.Contains(rig.ReadFile(t, rig.Binary(t)), method), true)
		want(t, front+" is in the small one", strings.Contains(string(content), method), false)
	}
	for _, part := range []string{"plugins/apt.New", "plugins/opkg.New", "agent/internal/archive.New"} {
		want(t, part+" is in the whole binary", strings.Contains(rig.ReadFile(t, rig.Binary(t)), part), true)
		want(t, part+" is in the small one", strings.Contains(string(content), part), false)
	}
	agent.Program = []string{small}
	wantExit(t, agent.Run("run", "--archive-dir", rig.Dir(t)), 2, "built without")
	wantExit(t, agent.Run("run", "--broker", "tcp://"+rig.FreeAddr(t), "--dialects", "te"), 2, "built without")
	agent.Serve()
	wantExit(t, agent.Run("install", "a"), 0)
}
