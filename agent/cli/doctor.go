package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"sm-agent/agent"
	"sm-agent/agent/host"
	"sm-agent/agent/internal/control"
	"sm-agent/agent/internal/mqtt"
	"sm-agent/agent/settings"
	"sm-agent/internal/disk"
	"sm-agent/internal/jsonx"
	"sm-agent/internal/logx"
	"sm-agent/internal/minisign"
	"sm-agent/internal/text"
	"sm-agent/proto"
)

// The results of a check. Only a failure changes the exit status.
const (
	checkOK      = "ok"
	checkWarning = "warning"
	checkFailed  = "failed"
)

const asTheService = "run doctor as the service's user, for instance with sudo"

// finding is the outcome of one check.
type finding struct {
	check, status, detail, remedy string
}

func (in *invocation) doctor() error {
	logx.SetLevel(logx.Error) // each warning is a finding
	ctx := context.Background()
	findings := slices.Concat(in.checkSettings(), in.checkStateDir(), in.checkPlugins(ctx), in.checkBroker(ctx), in.checkTenant(ctx),
		in.checkFleet(), in.checkCommands(), in.checkSocket(ctx), in.checkKeys(), in.checkClock())
	healthy := !slices.ContainsFunc(findings, func(f finding) bool { return f.status == checkFailed })
	if in.has("json") {
		printFindingsJSON(findings, healthy)
	} else {
		printFindings(findings)
	}
	switch {
	case in.settingsErr != nil:
		return usageError{errReported}
	case !healthy:
		return errReported
	}
	return nil
}

func printFindings(findings []finding) {
	for _, f := range findings {
		fmt.Printf("%-8s %s: %s\n", f.status, f.check, text.OneLine(f.detail))
		if f.remedy != "" {
			fmt.Printf("%-8s To fix it: %s\n", "", f.remedy)
		}
	}
}

func printFindingsJSON(findings []finding, healthy bool) {
	printJSON(func(w *jsonx.Writer) {
		w.Bool("ok", healthy)
		w.BeginArray("checks")
		for _, f := range findings {
			w.BeginObject("")
			w.String("check", f.check)
			w.String("status", f.status)
			w.String("detail", f.detail)
			w.OptString("remedy", f.remedy)
			w.EndObject()
		}
		w.EndArray()
	})
}

func (in *invocation) checkSettings() (findings []finding) {
	const check = "settings"
	for _, warning := range settings.UnknownVariables(os.Environ()) {
		findings = append(findings, finding{check, checkWarning, warning.Error(), "correct or unset the variable"})
	}
	drop, remedy := `drop it with "sm-agent unset"`, `correct it; "sm-agent help settings" lists them all`
	if errors.Is(in.settingsErr, fs.ErrPermission) {
		drop, remedy = asTheService, asTheService
	}
	for _, warning := range in.settings.Warnings() {
		findings = append(findings, finding{check, checkWarning, warning, drop})
	}
	if in.settingsErr != nil {
		for line := range strings.SplitSeq(in.settingsErr.Error(), "\n") {
			findings = append(findings, finding{check, checkFailed, line, remedy})
		}
		return findings
	}
	detail := "read from " + in.settings.Config
	if _, err := os.Stat(in.settings.Config); err != nil {
		detail = "there is no " + in.settings.Config + ", so the defaults apply"
	}
	return append(findings, finding{check, checkOK, detail, ""})
}

// checkStateDir leaves no file behind. If the directory does not exist yet, it checks the parent.
func (in *invocation) checkStateDir() []finding {
	const check = "state directory"
	const elsewhere = "set state-dir to a directory on a writable partition that lasts, such as /data/sm-agent"
	dir := in.settings.StateDir
	existing := dir
	for _, err := os.Stat(existing); errors.Is(err, fs.ErrNotExist); _, err = os.Stat(existing) {
		existing = filepath.Dir(existing)
	}
	probe, err := os.CreateTemp(existing, ".doctor")
	if err == nil {
		_, err = probe.WriteString("test")
		err = errors.Join(err, probe.Sync(), probe.Close(), os.Remove(probe.Name()))
	}
	if err != nil {
		return []finding{{check, checkFailed, fmt.Sprintf("%s cannot be written: %v", dir, err), "run as its owner, or " + elsewhere}}
	}
	if disk.InRAM(existing) {
		return []finding{{check, checkFailed, dir + " is in RAM, so a power cut would lose results", elsewhere}}
	}
	free, _ := disk.Free(existing) // it was written to just now
	return []finding{{check, checkOK, fmt.Sprintf("%s is writable, with %s free", dir, text.Size(free)), ""}}
}

func (in *invocation) checkPlugins(ctx context.Context) (findings []finding) {
	const check = "plugins"
	finder, err := in.newFinder()
	if err != nil {
		in.settingsErr = errors.Join(in.settingsErr, err)
		return []finding{{check, checkFailed, err.Error(), "correct the setting"}}
	}
	timeout := min(in.settings.PluginTimeout, time.Minute)
	set := finder.Find(ctx, timeout)
	for _, err := range set.Faults() {
		const remedy = "a plugin is an executable file (chmod +x) whose list command exits with 0"
		findings = append(findings, finding{check, checkWarning, err.Error(), remedy})
	}
	types := set.Types()
	if len(types) == 0 {
		remedy := "put one into " + in.settings.PluginDir + ", or set builtin-plugins"
		return append(findings, finding{check, checkFailed, "there are none", remedy})
	}
	if _, err := agent.List(ctx, set, timeout); err != nil {
		return append(findings, finding{check, checkFailed, err.Error(), "run that plugin's list command by hand, and fix what it shows"})
	}
	p, err := set.Lookup(proto.DefaultType)
	if err == nil {
		return append(findings, finding{check, checkOK, strings.Join(types, ", ") + "; the default is " + p.Type(), ""})
	}
	status := checkWarning
	if in.settings.DefaultPlugin != "" {
		status = checkFailed
	}
	return append(findings, finding{check, status, err.Error(), "set default-plugin to one of these"})
}

func (in *invocation) checkBroker(ctx context.Context) []finding {
	const check = "broker"
	broker := in.settings.Broker
	if broker.URL == "" {
		return []finding{{check, checkOK, "none is used", ""}}
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	link := mqtt.Link{Host: in.newHost(nil), Service: host.Broker, Broker: broker}
	if err := link.Check(ctx); err != nil {
		const remedy = "start the broker, or correct broker and the broker-* settings; broker = none does without"
		return []finding{{check, checkFailed, err.Error(), remedy}}
	}
	return []finding{{check, checkOK, broker.URL + " accepts the agent", ""}}
}

func (in *invocation) checkCommands() (findings []finding) {
	checkCommand := func(check string, words []string, remedy string) {
		if len(words) > 0 {
			if _, err := exec.LookPath(words[0]); err != nil {
				findings = append(findings, finding{check, checkWarning, err.Error(), remedy})
			}
		}
	}
	checkCommand("restart", in.settings.RestartCommand, "set restart-command, if the device is to be restarted on request")
	checkArchiveCommand := func(key string, words []string) {
		if len(words) > 0 && filepath.IsAbs(words[0]) { // a relative path may be a file of the application
			checkCommand(key, words, "put an executable file there, or correct "+key)
		}
	}
	checkArchiveCommand("archive-activate", in.settings.Archive.Activate)
	checkArchiveCommand("archive-health", in.settings.Archive.Health)
	return append(findings, checkArchives(in.settings.Archive)...)
}

func (in *invocation) checkSocket(ctx context.Context) []finding {
	const check = "control socket"
	path := in.settings.Socket
	if path == "" {
		return nil
	} else if _, err := control.LookupGroup(in.settings.SocketGroup); err != nil {
		return []finding{{check, checkFailed, err.Error(), "make the group, or correct socket-group"}}
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	status, err := in.client().Call(ctx, http.MethodGet, "status", nil)
	switch {
	case err == nil:
		answers := finding{check, checkOK, "version " + status.String("version") + " answers on " + path, ""}
		return slices.Concat([]finding{answers}, checkLinks(status), checkHolds(status))
	case errors.Is(err, control.ErrDenied):
		return []finding{{check, checkWarning, err.Error(), asTheService}}
	case !errors.Is(err, control.ErrNotRunning):
		return []finding{{check, checkWarning, err.Error(), "see the service's log"}}
	}
	if err := control.CheckPath(path); err != nil {
		return []finding{{check, checkFailed, err.Error(), "set socket to another path"}}
	}
	return []finding{{check, checkOK, "the service is not running, and will make " + path, ""}}
}

// checkHolds warns of a hold whose application may have crashed.
func checkHolds(status jsonx.Object) (findings []finding) {
	for h := range status.Objects("holdDetails") {
		f := finding{"hold " + h.String("name"), checkOK, "it holds updates back " + describeHold(h), ""}
		if h.Bool("old") {
			f.status, f.remedy = checkWarning, `if it is no longer needed, end it with "sm-agent release `+h.String("name")+`"; hold-limit ends such holds by itself`
		}
		findings = append(findings, f)
	}
	return findings
}

// checkLinks tells how the running service is connected.
func checkLinks(status jsonx.Object) (findings []finding) {
	const remedy = "see the service's log; if the settings file has changed, reload the service"
	for link := range status.Objects("links") {
		f := finding{"link " + link.String("front"), checkOK, link.String("detail"), ""}
		if !link.Bool("connected") {
			f.status, f.remedy = checkWarning, remedy
		}
		findings = append(findings, f)
	}
	return findings
}

func (in *invocation) checkKeys() []finding {
	path := in.settings.TrustKeys
	if path == "" {
		return nil
	} else if _, err := minisign.LoadKeys(path); err != nil {
		return []finding{{"trust-keys", checkFailed, err.Error(), "put the public keys there as minisign -G writes them"}}
	}
	return []finding{{"trust-keys", checkOK, path + " holds public keys", ""}}
}

func (in *invocation) checkClock() []finding {
	if now, set := in.readClock(); !set {
		detail := "it is not set, and shows " + now.UTC().Format(time.RFC3339) + "; TLS and install windows need it"
		return []finding{{"clock", checkWarning, detail, "run an NTP client, and see that clock-file exists if it is named"}}
	}
	return nil
}
