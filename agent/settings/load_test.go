package settings

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"
)

// loadFile loads content as the settings file, together with other sources.
func loadFile(t *testing.T, content string, from Sources) (*Settings, error) {
	t.Helper()
	name := filepath.Join(t.TempDir(), "conf")
	if err := os.WriteFile(name, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	from.Environ = append(from.Environ, "SM_AGENT_CONFIG="+name)
	return Load(from)
}

func TestValues(t *testing.T) {
	t.Chdir("/")
	broker := func(s *Settings) any { return s.Broker.URL }
	keepAlive := func(s *Settings) any { return s.Broker.KeepAlive }
	longest := strings.Repeat("x", 256)
	for _, c := range []struct {
		line  string
		field func(*Settings) any
		want  any
	}{
		{line: "broker = NONE", field: broker, want: ""},
		{line: "broker = mqtt://localhost:/", field: broker, want: "tcp://localhost:1883"},
		{line: "broker = SSL://[::1]", field: broker, want: "tls://[::1]:8883"},
		{line: "broker = tcp://localhost:65535", field: broker, want: "tcp://localhost:65535"},
		{line: "broker-keepalive = 1s", field: keepAlive, want: time.Second},
		{line: "broker-keepalive = 17H 60m", field: keepAlive, want: 18 * time.Hour},
		{line: "broker-keepalive =", field: keepAlive, want: time.Minute},
		{line: "broker-client-id = " + longest, field: func(s *Settings) any { return s.Broker.ClientID }, want: longest},
		{line: "state-dir = a/../b/", field: func(s *Settings) any { return s.StateDir }, want: "/b"},
		{line: "on-busy = Queue", field: func(s *Settings) any { return s.QueueWhenBusy }, want: true},
		{line: "builtin-plugins = APT, opkg,,apt", field: func(s *Settings) any { return s.BuiltinPlugins }, want: []string{"apt", "opkg"}},
		{line: `restart-command = a  "b 'c"d '' $e`, field: func(s *Settings) any { return s.RestartCommand }, want: []string{"a", "b 'cd", "", "$e"}},
	} {
		if s, err := loadFile(t, c.line, Sources{}); err != nil || !reflect.DeepEqual(c.field(s), c.want) {
			t.Errorf("%s: got %#v, %v", c.line, c.field(s), err)
		}
	}
}

func TestErrorsNameTheCauseAndNoSecret(t *testing.T) {
	for content, want := range map[string]string{
		"\nstate-dri = a":                   `line 2: unknown setting "state-dri"; the nearest is "state-dir"`,
		"broker-password secret":            `line 1: expected "key = value"`,
		"config = a":                        "cannot be set in the file itself",
		"# caf\xe9":                         "conf: line 1: byte 0xe9 is not UTF-8",
		"broker = localhost:1883":           "broker: must be tcp://HOST:PORT",
		"broker = tcp://u:secret@localhost": "must not hold credentials",
		"download-host = u:secret@host":     "must not hold credentials",
		"broker = http://localhost":         "the scheme must be",
		"broker = tcp://localhost:0":        "from 1 to 65535",
		"broker = tcp://localhost:65536":    "from 1 to 65535",
		"broker-keepalive = 999ms":          "999ms is not between 1s and 18h",
		"broker-keepalive = 18h1ns":         "is not between",
		"broker-keepalive = 60":             `"60" is not a duration`,
		"broker-client-id = a b":            "must be one word",
		"broker-password = secret\x01":      "must not hold a control character",
		"broker-password = secret":          "broker-password needs broker-username too",
		"broker-key = a":                    "broker-key needs broker-cert too",
		"service-name = a/b":                "must not hold /, + or #",
		"dialects = tedge,morse":            `"morse" is not one of`,
		"restart-command = a 'b":            "a quote is not closed",

		"broker-client-id = " + strings.Repeat("x", 257): "at most 256 bytes",
	} {
		_, err := loadFile(t, content, Sources{})
		if got := fmt.Sprint(err); !strings.Contains(got, want) || strings.Contains(got, "secret") {
			t.Errorf("%q: got %v, want %q", content, err, want)
		}
	}
}

func TestFileLimit(t *testing.T) {
	full := strings.Repeat("#", maxFileSize)
	if _, err := loadFile(t, full, Sources{}); err != nil {
		t.Errorf("at the limit: %v", err)
	}
	if _, err := loadFile(t, full+"#", Sources{}); !strings.Contains(fmt.Sprint(err), "limit of 64 KiB") {
		t.Errorf("past the limit: %v", err)
	}
	_, err := Load(Sources{Flags: map[string]string{"config": filepath.Join(t.TempDir(), "gone")}})
	if !strings.Contains(fmt.Sprint(err), "gone: no such file") {
		t.Errorf("a named file that is missing: %v", err)
	}
}

func TestEveryErrorIsReportedAndTheRestIsRead(t *testing.T) {
	s, err := loadFile(t, "one\ntwo\nlog-level = loud\nservice-name = a", Sources{Flags: map[string]string{"zzz": "1"}})
	rest := fmt.Sprint(err)
	for _, want := range []string{"--zzz: ", "line 1: ", "line 2: ", "line 3: log-level: "} {
		var found bool
		if _, rest, found = strings.Cut(rest, want); !found {
			t.Fatalf("%q is missing or out of order in: %v", want, err)
		}
	}
	if s.LogLevel != "info" || s.ServiceName != "a" {
		t.Errorf("got %+v", s)
	}
}

func TestPrecedenceAndEntries(t *testing.T) {
	from := Sources{
		Flags:   map[string]string{"service-name": "flag"},
		Environ: []string{"SM_AGENT_SERVICE_NAME=env", "SM_AGENT_BROKER_USERNAME=env", "SM_AGENT_DEFAULT_PLUGIN=", "SM_AGENT_LOG_LVL=a", "OTHER=a"},
	}
	s, err := loadFile(t, "service-name=file\nbroker-username=file\ndefault-plugin=first\ndefault-plugin=last\nbroker-password=secret", from)
	if err != nil || s.ServiceName != "flag" || s.Broker.Username != "env" || s.DefaultPlugin != "last" || s.Broker.Password != "secret" {
		t.Fatalf("got %+v, %v", s, err)
	}
	entries := map[string]string{}
	for _, e := range s.Entries() {
		if entries[e.Key] != "" || e.Help == "" || e.Key != normalKey(e.Key) {
			t.Errorf("%+v is listed twice, has no help or cannot be set", e)
		}
		entries[e.Key] = e.Value + " from " + filepath.Base(e.Source)
	}
	for key, want := range map[string]string{
		"service-name": "flag from --service-name", "broker-username": "env from SM_AGENT_BROKER_USERNAME",
		"broker-password": "(hidden) from conf line 5", "log-level": "info from default",
	} {
		if entries[key] != want {
			t.Errorf("%s is %q, want %q", key, entries[key], want)
		}
	}
	const warning = `[SM_AGENT_LOG_LVL: unknown setting "log-lvl"; the nearest is "log-level"]`
	if got := fmt.Sprint(UnknownVariables(from.Environ)); got != warning {
		t.Errorf("the warnings are %s", got)
	}
}

func TestCumulocityPasswordIsNotSentElsewhere(t *testing.T) {
	s, err := loadFile(t, "c8y = tls://127.0.0.1\nc8y-username = t/u\nc8y-password = secret", Sources{Flags: map[string]string{"state-dir": t.TempDir()}})
	if err != nil {
		t.Fatal(err)
	}
	for key, value := range map[string]string{"c8y": "tls://127.0.0.2", "c8y-http": "https://127.0.0.2", "download-proxy": "http://127.0.0.2:1"} {
		if _, err := s.With(Change{key: &value}); !strings.Contains(fmt.Sprint(err), "c8y-password would be sent to another "+key) {
			t.Errorf("%s: got %v", key, err)
		}
		if _, err := s.With(Change{key: &value, "c8y-password": new("other")}); err != nil {
			t.Errorf("%s, with the password: %v", key, err)
		}
	}
}

func TestOnlyARootDirectoryIsFixed(t *testing.T) {
	if !Fixed("package-root") || Fixed("te-root") {
		t.Error("package-root names a directory, and te-root a topic")
	}
}
