//go:build qemu

package arm

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"sm-agent/test/rig"
)

// settings go on the kernel's command line. Two later versions take turns, so
// every other self-update is a downgrade.
const settings = "SM_AGENT_LOG_LEVEL=debug SM_AGENT_TRUST_KEYS=/etc/sm-agent/trust-keys SM_AGENT_ALLOW_DOWNGRADE=yes " +
	"SM_AGENT_TRIAL_SETTLE=500ms SM_AGENT_ARCHIVE_ACTIVATE=/usr/bin/activate.sh"

// device is the machine among its servers, with what it is known to hold.
type device struct {
	*machine
	mapper *rig.Device
	build  build
	signer *rig.Signer
	files  sync.Map // from a URL's path to its bytes

	app, kept, agent release
	updates          int
	resumes          bool
}

// update is a request that the broker has taken.
type update struct {
	id int
	release
}

// inspection is the output of inspect.sh.
type inspection struct {
	App, Kept, Agent        string // digests
	AppDir, Slots, SetAside string // names
	// Recorded says that an update's record or result is on the disk.
	Recorded bool
}

// newDevice boots a fresh image.
func newDevice(t *testing.T, b build) *device {
	d := &device{build: b, signer: rig.NewSigner(t), agent: b.agent(t, rig.Version)}
	broker := rig.NewBroker(t)
	broker.Start()
	d.mapper = &rig.Device{Client: rig.NewClient(t, broker.Addr, rig.AgentTopics...)}
	d.mapper.Patience = guestTimeout // a list can wait for a whole self-update that is resumed
	web := rig.NewWeb(t, func(w http.ResponseWriter, r *http.Request) {
		file, found := d.files.Load(r.URL.Path)
		if !found {
			http.NotFound(w, r)
			return
		}
		http.ServeContent(w, r, "", time.Unix(1_600_000_000, 0), bytes.NewReader(file.([]byte)))
	})
	port := func(addr string) string { return strings.TrimPrefix(addr, "127.0.0.1:") }
	d.machine = newMachine(t, b.image(t, d.signer),
		fmt.Sprint("MEMORY=", *memory), "BROKER="+port(broker.Addr), "WEB="+port(web.Host), "APPEND="+settings)
	d.powerOn()
	d.await(" is ready")
	d.mapper.Next(rig.Health) // from now on the broker keeps its requests
	return d
}

func (d *device) nextApp() release { return newApp(d.t, d.updates+1) }

func (d *device) nextAgent() release {
	version := "1.3.0"
	if d.agent.version == version {
		version = "1.4.0"
	}
	r := d.build.agent(d.t, version)
	d.files.Store(r.path()+".minisig", []byte(d.signer.Signature(string(r.file))))
	return r
}

const requestSent = "(request sent)"

func (d *device) send(r release) update {
	d.updates++
	d.files.Store(r.path(), r.file)
	d.console <- d.stamp(requestSent)
	d.mapper.Send(rig.Update, r.request(d.updates))
	return update{d.updates, r}
}

func (d *device) inspected(when string) (found inspection) {
	d.t.Helper()
	marker := "inspected at " + when + ": "
	_, text, _ := strings.Cut(d.await(marker).text, marker)
	rig.Check(d.t, json.NewDecoder(strings.NewReader(text)).Decode(&found))
	return found
}

// waitIdle waits until the agent is up and has sent every result. So a
// status that is missing then is lost, and no time-out is needed to tell.
func (d *device) waitIdle() (inspection, rig.Response) {
	d.t.Helper()
	d.mapper.List() // the agent has now taken every earlier request from the broker
	d.enter("/usr/bin/inspect.sh rest")
	found := d.inspected("rest")
	return found, d.mapper.List() // and the mapper every earlier status
}

func (d *device) resumeInterruptedUpdates(resume bool) {
	command := "unset on-interrupt"
	if d.resumes = resume; resume {
		command = "set on-interrupt=resume"
	}
	d.run("/usr/bin/sm-agent " + command)
}
