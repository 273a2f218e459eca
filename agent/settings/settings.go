// Package settings reads the agent's settings. Each is a flag (--state-dir), a
// variable (SM_AGENT_STATE_DIR), a value saved over the control socket and a line
// in the file (state-dir = ...), in that order of precedence.
package settings

import (
	"time"

	"sm-agent/proto"
)

// Settings holds the validated settings. docs/settings.md describes them.
type Settings struct {
	Config   string
	StateDir string
	LogLevel string
	DeviceID string

	// Socket is the path of the control socket, or empty for none.
	Socket, SocketGroup string
	// EventsTopic is where events are published, or empty.
	EventsTopic string

	Broker      Broker
	Dialects    []string
	ServiceName string
	// QueueWhenBusy is on-busy = queue.
	QueueWhenBusy bool
	// TeDevice is a topic id: device/NAME//.
	TeRoot, TeDevice string
	DraftListTimeout time.Duration

	C8y   C8y
	Fleet Fleet

	PluginDir      string
	BuiltinPlugins []string
	DefaultPlugin  string
	PackageRoot    string
	AllowRemovals  bool
	AllowOldLists  bool
	PluginTimeout  time.Duration
	StopTimeout    time.Duration

	RestartCommand []string
	RestartTimeout time.Duration
	BootIDFile     string

	// Manual is mode = manual.
	Manual        bool
	InstallWindow proto.Timetable
	InstallZone   *time.Location
	WaitLimit     time.Duration
	// HoldLimit is 0 if a hold stands until it is released.
	HoldLimit time.Duration
	ClockFile string
	// Resume is on-interrupt = resume.
	Resume      bool
	ResumeLimit int

	Download Download
	// TrustKeys is a file of minisign public keys, or empty.
	TrustKeys  string
	SelfUpdate SelfUpdate
	Archive    Archive

	origins
}

// Fronts returns the names of the fronts that are turned on.
func (s *Settings) Fronts() (names []string) {
	if s.Broker.URL != "" {
		names = append(names, s.Dialects...)
	}
	if s.C8y.On() {
		names = append(names, "c8y")
	}
	if len(s.Fleet.URLs) > 0 {
		names = append(names, "fleet")
	}
	return names
}

// Download says how files are fetched.
type Download struct {
	// MaxSize is in bytes, and Rate in bytes a second. 0 is no limit.
	MaxSize, Rate int64
	IdleTimeout   time.Duration
	// Retries is how many failures in a row, with no progress, are tolerated.
	Retries    int
	MaxBackoff time.Duration
	// Proxy is a URL, "none", or empty for the usual variables.
	Proxy string
	TLS   TLS
	// Host is the only host that gets the credentials below.
	Host                      string
	Username, Password, Token string
	RequireSignature          bool
	// These bound the files that are kept for another try.
	PartialMaxAge  time.Duration
	PartialMaxSize int64
}

// SelfUpdate says how a new binary is tested before it is kept.
type SelfUpdate struct {
	AllowDowngrade bool
	// A new binary has TrialTimeout to become healthy, and must stay so for TrialSettle.
	TrialTimeout, TrialSettle time.Duration
}

// Broker says how to reach an MQTT broker.
type Broker struct {
	// URL is empty for none.
	URL       string
	ClientID  string
	Username  string
	Password  string
	TLS       TLS
	KeepAlive time.Duration
	// Proxy is a URL, "none", or empty for the usual variables.
	Proxy string
}

// C8y says how to reach Cumulocity.
type C8y struct {
	// Bridge is c8y = bridge. Otherwise Tenant.URL is the tenant's, or empty for off.
	Bridge   bool
	Tenant   Broker
	DeviceID string
	// List is auto, 116 or 140.
	List string
	// Types is whether the software types are declared.
	Types bool
	// OperationIDs is whether operations are taken with their ids, where those come.
	OperationIDs bool
	// HTTP is where the tenant serves files, or empty.
	HTTP string
	// These are for what other software on the device supports.
	OperationsDir string
	Operations    []string
	// BridgeTopics tell whether the bridge is up.
	BridgeTopics []string
}

// On reports whether the setting c8y is not off.
func (c *C8y) On() bool { return c.Bridge || c.Tenant.URL != "" }

// Fleet says how to reach sm-fleet or hawkBit.
type Fleet struct {
	// URLs end in the tenant. With none, the front is off.
	URLs                                   []string
	Token, GatewayToken, ProvisioningToken string
	CA, Cert, Key, Proxy                   string
	// DirectLinks fetches files from where the server's links say, and not through URLs.
	DirectLinks bool
	// HardwareFile holds the board's serial number. If it is empty, the agent looks for one.
	HardwareFile string
	// Poll is 0 if the server decides.
	Poll, LongPoll, MaxBackoff time.Duration
}

// TLS names PEM files. Each may be empty.
type TLS struct {
	// CA takes the place of the system's roots.
	CA   string
	Cert string
	Key  string
}

// DefaultConfig is the settings file, unless another is named. It may be absent.
const DefaultConfig = "/etc/sm-agent/sm-agent.conf"

// setting describes one key, and sets its field.
type setting struct {
	key, fallback string
	set           parser
	help          string
}

// table is built on demand, so that it costs no memory while the agent runs.
func (s *Settings) table() []setting {
	return []setting{
		{"config", DefaultConfig, path(&s.Config), "the settings file"},
		{"state-dir", "/var/lib/sm-agent", path(&s.StateDir), "where records, downloads and logs are kept"},
		{"log-level", "info", choice(&s.LogLevel, "error", "warning", "info", "debug"), "error, warning, info or debug"},
		{"device-id", "", word(&s.DeviceID), "the device's name, if not its host name"},
		{"socket", "/run/sm-agent/control.sock", pathOrNone(&s.Socket), "the control socket, or none"},
		{"socket-group", "", word(&s.SocketGroup), "the group, by name or number, that may use it"},
		{"events-topic", "", topic(&s.EventsTopic), "publish events on this topic of the broker"},

		{"broker", "tcp://127.0.0.1:1883", brokerURL(&s.Broker.URL, "none"), "the local MQTT broker (tcp:// or tls://), or none"},
		{"broker-client-id", "sm-agent", word(&s.Broker.ClientID), "MQTT client id"},
		{"broker-username", "", verbatim(&s.Broker.Username), "user name at the broker"},
		{"broker-password", "", verbatim(&s.Broker.Password), "its password"},
		{"broker-ca", "", path(&s.Broker.TLS.CA), "PEM file of the CAs to trust, in place of the system's"},
		{"broker-cert", "", path(&s.Broker.TLS.Cert), "PEM file of the client certificate"},
		{"broker-key", "", path(&s.Broker.TLS.Key), "PEM file of its key"},
		{"broker-keepalive", "60s", duration(&s.Broker.KeepAlive, time.Second, 18*time.Hour), "MQTT keep-alive"},
		{"broker-proxy", "", proxyURL(&s.Broker.Proxy), "http://HOST:PORT or none; without it, a tls:// broker follows https_proxy"},
		{"dialects", "tedge", choices(&s.Dialects, "tedge", "te", "draft"), "protocols on the local broker: any of tedge, te, draft"},
		{"service-name", "tedge-agent", topicLevel(&s.ServiceName), "the agent's name in health topics"},
		{"on-busy", "ignore", either(&s.QueueWhenBusy, "ignore", "queue"), "ignore or queue an update on tedge/commands that comes during another"},
		{"te-root", "te", topicLevel(&s.TeRoot), "the first level of the te dialect's topics"},
		{"te-device", "device/main//", deviceTopicID(&s.TeDevice), "the device's topic id there; device/NAME// for a child device"},
		{"draft-list-timeout", "60s", duration(&s.DraftListTimeout, time.Millisecond, year), "how long a draft mapper may take to accept a list"},

		{"c8y", "off", c8yLink(&s.C8y), "Cumulocity: off, bridge, or the tenant's tls://HOST:8883"},
		{"c8y-device-id", "", word(&s.C8y.DeviceID), "the device's external id, if not its certificate's name"},
		{"c8y-list", "auto", choice(&s.C8y.List, "auto", "116", "140"), "how the software list is sent: auto, 116 or 140"},
		{"c8y-types", "no", yesNo(&s.C8y.Types), "declare the software types, which hides software that has none"},
		{"c8y-operation-ids", "yes", yesNo(&s.C8y.OperationIDs), "report operations by id (504 to 506); no is for a tenant that is too old"},
		{"c8y-cert", "", path(&s.C8y.Tenant.TLS.Cert), "PEM file of the device's certificate, if not c8y/cert.pem in state-dir"},
		{"c8y-key", "", path(&s.C8y.Tenant.TLS.Key), "PEM file of its key"},
		{"c8y-ca", "", path(&s.C8y.Tenant.TLS.CA), "PEM file of the CAs to trust, in place of the system's"},
		{"c8y-username", "", verbatim(&s.C8y.Tenant.Username), "TENANT/USER, in place of a certificate, or the bridge's for files"},
		{"c8y-password", "", verbatim(&s.C8y.Tenant.Password), "its password"},
		{"c8y-keepalive", "60s", duration(&s.C8y.Tenant.KeepAlive, time.Second, 18*time.Hour), "MQTT keep-alive at the tenant"},
		{"c8y-proxy", "", proxyURL(&s.C8y.Tenant.Proxy), "http://HOST:PORT or none, in place of https_proxy, for MQTT to the tenant"},
		{"c8y-http", "", origin(&s.C8y.HTTP), "https://HOST of the tenant's files, if not the host of c8y"},
		{"c8y-operations-dir", "/etc/tedge/operations/c8y", path(&s.C8y.OperationsDir), "a file here for each operation that other software supports"},
		{"c8y-operations", "", words(&s.C8y.Operations), "more such operations"},
		{"c8y-bridge-topics", "", words(&s.C8y.BridgeTopics), "where the bridge says 1 or 0, if not where thin-edge.io's does"},

		{"fleet-url", "off", fleetURLs(&s.Fleet.URLs), "sm-fleet or hawkBit: off, or https://HOST/TENANT, with commas for failover"},
		{"fleet-token", "", verbatim(&s.Fleet.Token), "the device's token, if the server has issued one"},
		{"fleet-gateway-token", "", verbatim(&s.Fleet.GatewayToken), "hawkBit's token for all devices"},
		{"fleet-provisioning-token", "", verbatim(&s.Fleet.ProvisioningToken), "enrols the device at sm-fleet"},
		{"fleet-ca", "", path(&s.Fleet.CA), "PEM file of the CAs to trust, in place of the system's"},
		{"fleet-cert", "", path(&s.Fleet.Cert), "PEM file of the client certificate"},
		{"fleet-key", "", path(&s.Fleet.Key), "PEM file of its key"},
		{"fleet-direct-links", "false", yesNo(&s.Fleet.DirectLinks), "fetch files from the host in the server's links, not through fleet-url"},
		{"fleet-hardware-file", "", path(&s.Fleet.HardwareFile), "file with the board's serial number, by which a clone is noticed"},
		{"fleet-proxy", "", proxyURL(&s.Fleet.Proxy), "http://HOST:PORT or none, in place of https_proxy and http_proxy"},
		{"fleet-poll", "0s", duration(&s.Fleet.Poll, 0, 24*time.Hour), "the pause between polls; 0s leaves it to the server"},
		{"fleet-long-poll", "5m", duration(&s.Fleet.LongPoll, 0, time.Hour), "how long a server may hold a poll; 0s turns that off"},
		{"fleet-max-backoff", "15m", duration(&s.Fleet.MaxBackoff, time.Millisecond, 12*time.Hour), "the longest pause after a failure"},

		{"plugin-dir", "/etc/tedge/sm-plugins", path(&s.PluginDir), "where the executable plugins are"},
		{"builtin-plugins", "auto", names(&s.BuiltinPlugins), "auto, none, or names such as apt,opkg"},
		{"default-plugin", "", word(&s.DefaultPlugin), "the type for requests that give none"},
		{"package-root", "/", path(&s.PackageRoot), "the root that apt and opkg work on"},
		{"allow-removals", "no", yesNo(&s.AllowRemovals), "let apt and opkg remove packages that a request does not name"},
		{"allow-old-lists", "no", yesNo(&s.AllowOldLists), "let apt and opkg use old lists when they refuse the new ones"},
		{"plugin-timeout", "30m", duration(&s.PluginTimeout, time.Millisecond, year), "the longest that one plugin call may take"},
		{"stop-timeout", "5s", duration(&s.StopTimeout, 0, year), "how long a running operation may go on after SIGTERM"},

		{"restart-command", "reboot", command(&s.RestartCommand), "restarts the device"},
		{"restart-timeout", "5m", duration(&s.RestartTimeout, time.Millisecond, year), "how long that may take to stop the agent"},
		{"boot-id-file", "/proc/sys/kernel/random/boot_id", path(&s.BootIDFile), "its content changes with each boot"},

		{"mode", "auto", either(&s.Manual, "auto", "manual"), "auto, or manual: changes wait for the controller"},
		{"install-window", "always", timetable(&s.InstallWindow), "when installs may begin, such as Mon-Fri 22:00-06:00; Sun 00:00-24:00"},
		{"install-zone", "UTC", timeZone(&s.InstallZone), "its time zone: UTC, local, or a name such as Europe/Berlin"},
		{"wait-limit", "720h", duration(&s.WaitLimit, time.Second, proto.MaxTTL), "how long an update may wait, unless it says"},
		{"hold-limit", "0s", duration(&s.HoldLimit, 0, proto.MaxTTL), "how long a hold stands, unless it says; 0 is no limit"},
		{"clock-file", "", path(&s.ClockFile), "the clock counts as set only once this file exists"},
		{"on-interrupt", "fail", either(&s.Resume, "fail", "resume"), "fail or resume an update that was interrupted"},
		{"resume-limit", "3", count(&s.ResumeLimit), "how often one update is resumed"},

		{"download-max-size", "none", size(&s.Download.MaxSize), "the largest file to download, such as 500MiB, or none"},
		{"download-rate", "none", size(&s.Download.Rate), "the most bytes a second, such as 64KiB, or none"},
		{"download-idle-timeout", "60s", duration(&s.Download.IdleTimeout, time.Millisecond, year), "how long a server may be silent"},
		{"download-retries", "20", count(&s.Download.Retries), "how many failures in a row, with no progress, are tolerated"},
		{"download-max-backoff", "15m", duration(&s.Download.MaxBackoff, time.Millisecond, 12*time.Hour), "the longest pause between tries, whatever a server asks"},
		{"download-proxy", "", proxyURL(&s.Download.Proxy), "http://HOST:PORT or none, in place of https_proxy and http_proxy"},
		{"download-ca", "", path(&s.Download.TLS.CA), "PEM file of the CAs to trust, in place of the system's"},
		{"download-cert", "", path(&s.Download.TLS.Cert), "PEM file of the client certificate"},
		{"download-key", "", path(&s.Download.TLS.Key), "PEM file of its key"},
		{"download-host", "", hostName(&s.Download.Host), "HOST or HOST:PORT: the only host that gets the credentials below"},
		{"download-username", "", verbatim(&s.Download.Username), "user name for basic authentication at that host"},
		{"download-password", "", verbatim(&s.Download.Password), "its password"},
		{"download-token", "", verbatim(&s.Download.Token), "bearer token for that host"},
		{"partial-max-age", "168h", duration(&s.Download.PartialMaxAge, 0, year), "how long files are kept for another try"},
		{"partial-max-size", "none", size(&s.Download.PartialMaxSize), "how much of them, or none for half of the free space"},

		{"trust-keys", "", path(&s.TrustKeys), "file of minisign public keys; turns self-update on"},
		{"require-signature", "no", yesNo(&s.Download.RequireSignature), "refuse any file that is not signed by one of them"},
		{"allow-downgrade", "no", yesNo(&s.SelfUpdate.AllowDowngrade), "let the agent replace itself with an older version"},
		{"trial-timeout", "5m", duration(&s.SelfUpdate.TrialTimeout, time.Second, year), "how long a new agent has to start and reconnect"},
		{"trial-settle", "5s", duration(&s.SelfUpdate.TrialSettle, 0, year), "how long it must then stay healthy"},

		{"archive-dir", "", path(&s.Archive.Dir), "where applications are unpacked; turns the type archive on"},
		{"archive-max-size", "1GiB", size(&s.Archive.MaxSize), "the most that one archive may unpack to, or none"},
		{"archive-activate", "", command(&s.Archive.Activate), "run after an application's current link has changed"},
		{"archive-health", "", command(&s.Archive.Health), "must then succeed, or the link is switched back"},
		{"archive-health-timeout", "30s", duration(&s.Archive.HealthTimeout, time.Millisecond, year), "how long that is tried"},
		{"archive-hooks-dir", "", path(&s.Archive.HooksDir), "has NAME/activate and NAME/health, which replace those two for one application"},
		{"archive-bundled-hooks", "no", applications(&s.Archive.BundledHooks), "run the hooks inside an archive: no, yes, or names of applications"},
		{"archive-strip-top", "no", applications(&s.Archive.StripTop), "leave out an archive's only top directory: no, yes, or names of applications"},
		{"archive-links", "any", either(&s.Archive.LinksInside, "any", "inside"), "any, or inside: refuse a link that leads out of its version"},
		{"archive-keep-previous", "yes", yesNo(&s.Archive.KeepPrevious), "keep the previous version while there is room"},
	}
}

const year = 365 * 24 * time.Hour

// dependencies lists settings that need another: the first of each pair needs the second.
var dependencies = [...][2]string{
	{"broker-cert", "broker-key"},
	{"broker-key", "broker-cert"},
	{"broker-password", "broker-username"},
	{"c8y-cert", "c8y-key"},
	{"c8y-key", "c8y-cert"},
	{"c8y-password", "c8y-username"},
	{"download-cert", "download-key"},
	{"download-key", "download-cert"},
	{"download-password", "download-username"},
	{"download-username", "download-host"},
	{"download-token", "download-host"},
	{"fleet-cert", "fleet-key"},
	{"fleet-key", "fleet-cert"},
}
