// Package tenant is a strict stand-in for a Cumulocity tenant. It is written from
// Cumulocity's documentation, and shares no code with the agent. It sits behind a
// real mosquitto, and whatever breaks one of its rules fails the test.
package tenant

import (
	"cmp"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	mqtt "github.com/eclipse/paho.mqtt.golang"

	"sm-agent/test/rig"
)

// The tenant knows one device, and one user with a password.
const (
	DeviceID = "external_id"
	Username = "t100/device"
	Password = "pass word"
)

// MaxPacket is the most bytes in one message, with its MQTT header.
const MaxPacket = 16184

// MaxPayload is what that leaves on s/us at QoS 1.
const MaxPayload = MaxPacket - 11

// Login is how the device proves who it is.
type Login int

// The logins. Only a certificate gets tokens.
const (
	ByCertificate Login = iota
	ByPassword
)

// Tenant is the cloud's end of one device.
type Tenant struct {
	// Addr is its MQTT listener, with TLS.
	Addr string
	// CA has signed the certificates of its servers, and is trusted for devices.
	CA *rig.CA
	// Files is its HTTPS host.
	Files *rig.Web

	t       rig.T
	login   Login
	broker  *rig.Broker
	trusted string // the file of the certificates that it trusts

	mu         sync.Mutex // guards all below, and is held for the whole of a message
	client     mqtt.Client
	operations []*Operation
	inventory  Inventory
	registered bool // by Register
	host       fileHost
	up, down   channel
	received   []string
	transcript []string
	breaches   []string
	tolerated  []Rule
}

// New starts a tenant.
func New(t rig.T, login Login) *Tenant {
	t.Helper()
	c := &Tenant{t: t, login: login, CA: rig.NewCA(t), broker: rig.NewBroker(t), trusted: rig.Dir(t) + "/trusted.pem"}
	rig.WriteFile(t, c.trusted, rig.ReadFile(t, c.CA.File), 0o644)
	own := c.CA.Issue("127.0.0.1")
	listener := []string{"cafile " + c.trusted, "certfile " + own.CertFile, "keyfile " + own.KeyFile}
	if login == ByPassword {
		users := rig.Dir(t) + "/users"
		rig.Must(t, "mosquitto_passwd", "-b", "-c", users, Username, Password)
		listener = append(listener, "password_file "+users)
	} else {
		listener = append(listener, "require_certificate true", "use_identity_as_username true")
	}
	c.Addr = c.broker.Listen(listener...)
	c.host = fileHost{files: map[string]http.HandlerFunc{}, tokens: map[string]bool{}}
	c.Files = rig.NewSecureWeb(t, own, nil, c.serveFile)
	c.start()
	t.Cleanup(c.checkRules)
	return c
}

// Trust is the upload of a certificate. It drops every connection.
func (c *Tenant) Trust(pem string) {
	c.t.Helper()
	rig.WriteFile(c.t, c.trusted, rig.ReadFile(c.t, c.trusted)+pem, 0o644)
	c.broker.Stop()
	c.start()
}

// ownID is the stand-in's name at its broker.
const ownID = "tenant"

func (c *Tenant) start() {
	c.t.Helper()
	c.broker.Start()
	client := mqtt.NewClient(mqtt.NewClientOptions().
		AddBroker(c.broker.URL()).SetClientID(ownID).SetAutoReconnect(false).
		// Paho's own dialler would go through a proxy named in the environment.
		SetCustomOpenConnectionFn(func(*url.URL, mqtt.ClientOptions) (net.Conn, error) { return net.Dial("tcp", c.broker.Addr) }))
	c.locked(func() { c.client = client })
	c.finish(client.Connect())
	c.t.Cleanup(func() { client.Disconnect(0) })
	c.finish(client.Subscribe("#", 1, func(_ mqtt.Client, m mqtt.Message) {
		c.locked(func() { c.receive(m.Topic(), string(m.Payload()), m.Qos()) })
	}))
}

func (c *Tenant) finish(token mqtt.Token) {
	c.t.Helper()
	if !token.WaitTimeout(rig.Patience) || token.Error() != nil {
		c.t.Fatalf("the tenant cannot reach its broker: %v", token.Error())
	}
}

func (c *Tenant) locked(f func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f()
}

// note adds to the transcript, which is shown when a test fails.
func (c *Tenant) note(format string, args ...any) {
	c.transcript = append(c.transcript, time.Now().Format("05.000 ")+fmt.Sprintf(format, args...))
}

func (c *Tenant) receive(topic, payload string, qos byte) {
	if topic == "s/ds" || topic == "s/dat" || topic == "s/e" || topic == notifications {
		return // its own
	}
	if size := packetSize(topic, payload, qos); size > MaxPacket {
		c.breach(TooLarge, "%d bytes: %.40s", size, payload)
		return
	}
	c.up.pass(payload, func() {
		c.note("> %s %.200s", topic, payload)
		switch device, forChild := strings.CutPrefix(topic, "s/us/"); {
		case topic == "s/us":
			c.received = append(c.received, payload)
			c.apply(DeviceID, payload)
		case forChild:
			c.apply(device, payload)
		case topic == "s/uat" && payload == "":
			c.issueToken()
		default:
			c.breach(Malformed, "%.40q on %s", payload, topic)
		}
	})
}

func packetSize(topic, payload string, qos byte) int {
	rest := 2 + len(topic) + len(payload)
	if qos > 0 {
		rest += 2
	}
	header := 2
	for n := rest; n > 127; n >>= 7 {
		header++
	}
	return header + rest
}

// send does not wait, as it is called for a message that paho is delivering. Like
// the real thing, it keeps nothing for a device that is away.
func (c *Tenant) send(topic, payload string) {
	c.down.pass(payload, func() {
		c.note("< %s %.200s", topic, payload)
		c.client.Publish(topic, 1, false, payload)
	})
}

// Send publishes on s/ds what belongs to no operation.
func (c *Tenant) Send(payload string) { c.locked(func() { c.send("s/ds", payload) }) }

// Received returns the payloads that have come on s/us.
func (c *Tenant) Received() (payloads []string) {
	c.locked(func() { payloads = slices.Clone(c.received) })
	return payloads
}

// Count returns how many of Received begin with prefix.
func (c *Tenant) Count(prefix string) int {
	return len(slices.DeleteFunc(c.Received(), func(payload string) bool { return !strings.HasPrefix(payload, prefix) }))
}

// WaitCount waits until Count is at least n.
func (c *Tenant) WaitCount(prefix string, n int) {
	c.t.Helper()
	rig.Until(c.t, fmt.Sprintf("message %d that begins with %q", n, prefix), func() bool { return c.Count(prefix) >= n })
}

// Rule names a way in which a device can go wrong.
type Rule string

// The rules.
const (
	TooLarge     Rule = "a message is over the limit"
	Malformed    Rule = "a message is malformed"
	Stray        Rule = "a status fits no operation"
	Overlap      Rule = "two operations of a kind are executing"
	Unregistered Rule = "the first message does not create the device"
	TooEarly     Rule = "a device subscribes before it exists, and would get no operations"
	BadLogin     Rule = "a connection breaks the rules"
	Takeover     Rule = "two connections have one id"
)

// Tolerate is for a test that makes a breach unavoidable. A status whose
// acknowledgement is lost, say, has to come again, and is then Stray.
func (c *Tenant) Tolerate(rules ...Rule) {
	c.locked(func() { c.tolerated = append(c.tolerated, rules...) })
}

func (c *Tenant) breach(rule Rule, format string, args ...any) {
	text := string(rule) + ": " + fmt.Sprintf(format, args...)
	c.note("! %s", text)
	if !slices.Contains(c.tolerated, rule) {
		c.breaches = append(c.breaches, text)
	}
}

var (
	connected  = regexp.MustCompile(`New client connected from \S+ as (\S+) \(p(\d+), c(\d), k\d+(?:, u'(.*)')?\)`)
	takenOver  = regexp.MustCompile(`Client (\S+) already connected`)
	subscribed = regexp.MustCompile(`(?m)^\d+: \t(\S+) \(QoS \d\)$`)
)

// checkConnections reads the broker's log, as only the broker sees the credentials.
func (c *Tenant) checkConnections(log string) {
	for _, m := range connected.FindAllStringSubmatch(log, -1) {
		switch id, protocol, clean, name := m[1], m[2], m[3], m[4]; {
		case id == ownID:
		case id != DeviceID:
			c.breach(BadLogin, "the client id is %q", id)
		case c.login == ByCertificate && cmp.Or(name, id) != id:
			c.breach(BadLogin, "the certificate is for %q", name)
		case protocol == "5":
			c.breach(BadLogin, "MQTT 5 is not spoken")
		case clean != "1":
			c.breach(BadLogin, "the session is not clean")
		}
	}
	firstSubscribe := strings.Index(log, "Received SUBSCRIBE from "+DeviceID)
	if !c.registered && firstSubscribe >= 0 && !strings.Contains(log[:firstSubscribe], "Received PUBLISH from "+DeviceID) {
		c.breach(TooEarly, "%s", DeviceID)
	}
	for _, m := range takenOver.FindAllStringSubmatch(log, -1) {
		c.breach(Takeover, "%s", m[1])
	}
	for _, m := range subscribed.FindAllStringSubmatch(log, -1) {
		if strings.HasPrefix(m[1], "s/u") {
			c.breach(BadLogin, "a subscription to %s, where devices publish", m[1])
		}
	}
}

func (c *Tenant) checkRules() {
	log := c.broker.Log()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.checkConnections(log)
	for _, text := range c.breaches {
		c.t.Errorf("at the tenant, %s", text)
	}
	if c.t.Failed() {
		c.t.Logf("at the tenant:\n%s", strings.Join(c.transcript[max(0, len(c.transcript)-80):], "\n"))
	}
}
