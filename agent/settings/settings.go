// Package settings reads the agent's settings. Each is a flag (--state-dir), a
// variable (SM_AGENT_STATE_DIR) and a line in the file (state-dir = ...), in
// that order of precedence.
package settings

import (
	"time"
)

// Settings holds every setting, checked. docs/settings.md describes them.
type Settings struct {
	Config   string
	StateDir string
	LogLevel string

	Broker      Broker
	Dialects    []string
	ServiceName string
	// QueueWhenBusy is on-busy = queue.
	QueueWhenBusy bool

	PluginDir      string
	BuiltinPlugins []string
	DefaultPlugin  string
	PackageRoot    string
	PluginTimeout  time.Duration
	StopTimeout    time.Duration

	RestartCommand []string
	RestartTimeout time.Duration
	BootIDFile     string

	given map[string]given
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

		{"broker", "tcp://127.0.0.1:1883", brokerURL(&s.Broker.URL, "none"), "the local MQTT broker (tcp:// or tls://), or none"},
		{"broker-client-id", "sm-agent", word(&s.Broker.ClientID), "MQTT client id"},
		{"broker-username", "", verbatim(&s.Broker.Username), "login at the broker"},
		{"broker-password", "", verbatim(&s.Broker.Password), "its password"},
		{"broker-ca", "", path(&s.Broker.TLS.CA), "PEM file of the CAs to trust, in place of the system's"},
		{"broker-cert", "", path(&s.Broker.TLS.Cert), "PEM file of the client certificate"},
		{"broker-key", "", path(&s.Broker.TLS.Key), "PEM file of its key"},
		{"broker-keepalive", "60s", duration(&s.Broker.KeepAlive, time.Second, 18*time.Hour), "MQTT keep-alive"},
		{"dialects", "tedge", choices(&s.Dialects, "tedge"), "protocols on the local broker"},
		{"service-name", "tedge-agent", topicLevel(&s.ServiceName), "the agent's name in health topics"},
		{"on-busy", "ignore", either(&s.QueueWhenBusy, "ignore", "queue"), "ignore or queue an update on tedge/commands that comes during another"},

		{"plugin-dir", "/etc/tedge/sm-plugins", path(&s.PluginDir), "where the executable plugins are"},
		{"builtin-plugins", "auto", names(&s.BuiltinPlugins), "auto, none, or names such as apt,opkg"},
		{"default-plugin", "", word(&s.DefaultPlugin), "the type for requests that give none"},
		{"package-root", "/", path(&s.PackageRoot), "the root that apt and opkg work on"},
		{"plugin-timeout", "30m", duration(&s.PluginTimeout, time.Millisecond, year), "the longest that one plugin call may take"},
		{"stop-timeout", "5s", duration(&s.StopTimeout, 0, year), "how long a running operation may go on after SIGTERM"},

		{"restart-command", "reboot", command(&s.RestartCommand), "restarts the device"},
		{"restart-timeout", "5m", duration(&s.RestartTimeout, time.Millisecond, year), "how long that may take to stop the agent"},
		{"boot-id-file", "/proc/sys/kernel/random/boot_id", path(&s.BootIDFile), "its content changes with each boot"},
	}
}

const year = 365 * 24 * time.Hour

// pairs are the settings that make no sense without each other.
var pairs = [...][2]string{
	{"broker-cert", "broker-key"},
	{"broker-key", "broker-cert"},
	{"broker-password", "broker-username"},
}
