package tenant

import (
	"slices"
	"strings"
	"time"

	"sm-agent/test/rig"
)

// Transport is a way from the agent to the tenant.
type Transport string

// The transports.
const (
	// Direct is the agent's own connection, with no broker on the device.
	Direct Transport = "direct"
	// Bridge is the agent on c8y/s/… of a local broker, which has a bridge to the tenant.
	Bridge Transport = "bridge"
	// Mapper is Bridge with "sm-agent mapper" in a process of its own, and the agent on tedge/commands.
	Mapper Transport = "mapper"
)

// Transports lists them all.
var Transports = []Transport{Direct, Bridge, Mapper}

// BridgeHealth is where the bridge says 1 or 0.
const BridgeHealth = "te/device/main/service/mosquitto-c8y-bridge/status/health"

// Device is an agent and its tenant.
type Device struct {
	*Tenant
	// Agent runs the plugins.
	Agent *rig.Agent
	// Front speaks SmartREST. It is Agent, except with Mapper.
	Front *rig.Agent
	// Broker is the one on the device, or nil with Direct.
	Broker *rig.Broker
	// Link is between the device and the tenant.
	Link *Link

	tap *tap
}

// Option changes what NewDevice sets up.
type Option int

// The options.
const (
	// WithPassword logs in without a certificate.
	WithPassword Option = 1 << iota
	// WithTap allows SilenceAt. The tenant's broker then sees neither TLS nor a certificate.
	WithTap
	// WithSmallPackets makes the broker on the device hang up on a packet of over 400 bytes.
	WithSmallPackets
	// WithIDs lets operations reach the agent with their ids. Otherwise a bridge does not
	// carry them, and a direct connection has c8y-operation-ids = no.
	WithIDs
)

// NewDevice starts the tenant and the brokers. The agent has no plugin yet, and is not started.
func NewDevice(t rig.T, transport Transport, options ...Option) *Device {
	t.Helper()
	var with Option
	for _, option := range options {
		with |= option
	}
	agent := rig.NewAgent(t) // first, as it may take a build, and so that its log is shown for a breach
	d := &Device{Agent: agent, Front: agent}
	if transport == Mapper {
		d.Front = rig.NewAgent(t)
	}
	login := ByCertificate
	if with&WithPassword != 0 {
		login = ByPassword
	}
	d.Tenant = New(t, login)
	target := d.Addr
	if with&WithTap != 0 {
		d.tap = newTap(d.Tenant)
		target = d.tap.addr
	}
	d.Link = newLink(t, target)
	d.Agent.Set("download-ca", d.CA.File)
	d.Front.Set("c8y-http", d.Files.URL)
	d.Front.Set("c8y-operations-dir", d.Front.Dir+"/operations")
	if transport == Direct {
		if d.connectDirectly(); with&WithIDs == 0 {
			d.Agent.Set("c8y-operation-ids", "no")
		}
	} else {
		d.connectByBridge(with)
	}
	return d
}

func (d *Device) connectDirectly() {
	d.Agent.Set("c8y", "tls://"+d.Link.addr)
	d.Agent.Set("c8y-ca", d.CA.File)
	if d.login == ByPassword {
		d.Agent.Set("c8y-device-id", DeviceID)
		d.Agent.Set("c8y-username", Username)
		d.Agent.Set("c8y-password", Password)
		return
	}
	pair := d.CA.Issue(DeviceID)
	d.Agent.Set("c8y-cert", pair.CertFile)
	d.Agent.Set("c8y-key", pair.KeyFile)
}

// connectByBridge sets mosquitto up as thin-edge.io does, but for a quicker reconnect.
func (d *Device) connectByBridge(with Option) {
	config := []string{
		rig.Persistent,
		"connection edge_to_c8y", "address " + d.Link.addr, "bridge_cafile " + d.CA.File,
		"remote_clientid " + DeviceID, "local_clientid Cumulocity",
		"try_private false", "start_type automatic", "cleansession true", "local_cleansession false",
		"notifications true", "notifications_local_only true", "notification_topic " + BridgeHealth,
		"bridge_attempt_unsubscribe false", "restart_timeout 1 2",
		`topic s/us/# out 1 c8y/ ""`, `topic s/ds in 1 c8y/ ""`, `topic s/e in 0 c8y/ ""`,
	}
	if d.login == ByPassword {
		config = append(config, "remote_username "+Username, "remote_password "+Password)
	} else {
		pair := d.CA.Issue(DeviceID)
		config = append(config, "bridge_certfile "+pair.CertFile, "bridge_keyfile "+pair.KeyFile,
			`topic s/uat out 0 c8y/ ""`, `topic s/dat in 0 c8y/ ""`)
	}
	if with&WithIDs != 0 {
		config = append(config, "topic "+notifications+` in 1 c8y/ ""`)
	}
	if with&WithSmallPackets != 0 {
		config = slices.Insert(config, 0, "max_packet_size 400")
	}
	d.Register(DeviceID, "thin-edge.io")
	d.Broker = rig.NewBroker(d.t, config...)
	d.Broker.Start()
	rig.NewClient(d.t, d.Broker.Addr, BridgeHealth).Take("the bridge to connect", func(m rig.Message) bool { return m.Payload == "1" })
	d.broker.WaitLog("\ts/ds (QoS 1)") // the bridge says that it is up before it subscribes
	if with&WithIDs != 0 {
		d.broker.WaitLog("\t" + notifications + " (QoS 1)")
	}
	d.Agent.Set("broker", d.Broker.URL())
	d.Front.Set("broker", d.Broker.URL())
	d.Front.Set("c8y", "bridge")
	d.Front.Set("c8y-device-id", DeviceID)
}

// Start starts what is not running, and waits until the tenant is asked for pending operations.
func (d *Device) Start() {
	d.t.Helper()
	asked := d.Count("500")
	d.Launch()
	d.WaitCount("500", asked+1)
}

// Launch is Start without the wait.
func (d *Device) Launch() {
	d.t.Helper()
	if !running(d.Agent) {
		d.Agent.Start()
	}
	if !running(d.Front) {
		d.StartMapper()
	}
}

func running(a *rig.Agent) bool { return a.Process != nil && a.Running() }

// StartMapper starts "sm-agent mapper" alone, and does not wait for it.
func (d *Device) StartMapper() {
	d.t.Helper()
	d.Front.Process = rig.Spawn(d.t, d.Front.Command("mapper"), d.Front.Dir+"/agent.log")
}

// Kill ends the agent and the mapper with SIGKILL.
func (d *Device) Kill() {
	d.t.Helper()
	d.Front.Kill()
	d.Agent.Kill()
}

// WaitBridged waits until the bridge, if there is one, has an acknowledgement for
// each message, and so would repeat none after a cut. None may have been lost before.
func (d *Device) WaitBridged() {
	d.t.Helper()
	if d.Broker == nil {
		return
	}
	rig.Until(d.t, "the bridge's messages to be acknowledged", func() bool {
		log := d.Broker.Log()
		return strings.Count(log, "Received PUBACK from Cumulocity") == strings.Count(log, "Sending PUBLISH to Cumulocity (d0, q1")
	})
}

// Refuse sends a CONNACK in mid-session, as the tenant does for an error. The connection stays open. It needs WithTap.
func (d *Device) Refuse(code byte) {
	d.t.Helper()
	_, err := (*d.tap.device.Load()).Write([]byte{0x20, 2, 0, code})
	rig.Check(d.t, err)
}

// SilenceAt makes the connection fall silent at a moment of the next message that
// begins with prefix, and returns a wait for that. A new connection works again.
func (d *Device) SilenceAt(prefix string, moment Moment) (wait func()) {
	trap := &trap{[]byte(prefix), moment, make(chan struct{})}
	d.tap.armed.Store(trap)
	return func() {
		d.t.Helper()
		select {
		case <-trap.sprung:
		case <-time.After(rig.Patience):
			d.t.Fatalf("waited %v for %s to be %s", rig.Patience, prefix, moment)
		}
	}
}
