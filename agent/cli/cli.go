// Package cli is the sm-agent command: it reads the command line and the
// settings, and puts the parts together.
package cli

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"sm-agent/agent/host"
	"sm-agent/agent/internal/selfupdate"
	"sm-agent/agent/settings"
	"sm-agent/internal/jsonx"
	"sm-agent/internal/logx"
	"sm-agent/internal/text"
	"sm-agent/plugins"
)

// Parts is what a main package chooses.
type Parts struct {
	Version string
	Fronts  []host.NewFront
	// Handlers are further kinds of operation. The socket and tedge/commands serve each by its name.
	Handlers []host.NewHandler
	// Commands are further verbs.
	Commands []host.Command
	// PackageManagers are the choices for the setting builtin-plugins.
	PackageManagers []PackageManager
	// Plugins are always on.
	Plugins []plugins.Plugin

	// Each of these is host.Default if it is nil.
	Identity   host.Identity
	Discovery  host.Discovery
	Connection host.Connection
	// Clock gives the time of day for install windows. It is time.Now if it is nil.
	Clock func() time.Time
}

// PackageManager is a built-in plugin that only some devices can use.
type PackageManager struct {
	Name string
	// Present reports whether this device has the package manager.
	Present func() bool
	// New makes the plugin, to work on the given root.
	New func(root string) plugins.Plugin
}

// Exit statuses.
const (
	exitFailed = 1
	exitUsage  = 2
)

// usageError is an error in the command line or the settings.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

func isUsage(err error) bool {
	_, usage := errors.AsType[usageError](err)
	return usage
}

// errReported is a failure that the command has already printed.
var errReported = errors.New("failed")

// invocation is one run of a command.
type invocation struct {
	Parts
	arguments
	sources  settings.Sources
	settings *settings.Settings
	// settingsErr is what is wrong with the settings. Some commands run in spite of it.
	settingsErr error
}

// Main runs the command that os.Args gives, and returns the exit status.
func Main(parts Parts) int {
	if parts.Identity == nil {
		parts.Identity = host.Default{}
	}
	if parts.Discovery == nil {
		parts.Discovery = host.Default{}
	}
	if parts.Connection == nil {
		parts.Connection = host.Default{}
	}
	if parts.Clock == nil {
		parts.Clock = time.Now
	}
	in := &invocation{Parts: parts}
	err := in.dispatch(os.Args[1:])
	if err == nil {
		return 0
	}
	if !errors.Is(err, errReported) {
		in.printError(err)
	}
	if isUsage(err) {
		return exitUsage
	}
	return exitFailed
}

func (in *invocation) dispatch(args []string) (err error) {
	if in.arguments, err = parseArguments(args); err != nil {
		return err
	}
	name := in.shift()
	if name == "help" || name == "" {
		return in.help(name)
	}
	c, err := in.findCommand(name)
	if err != nil {
		return err
	}
	if in.has("help") {
		c.printHelp()
		return nil
	}
	if len(in.words) < c.minWords || len(in.words) > c.maxWords {
		return usagef("usage: sm-agent %s %s", c.name, c.usage)
	}

	if c.service {
		selfupdate.UseOneProcessor()
	}
	flags := map[string]string{}
	for key, value := range in.options {
		if key == "json" || c.takes(key) {
			continue
		} else if !c.tolerant && slices.ContainsFunc(in.commands(), func(other command) bool { return other.takes(key) }) {
			return usagef("%s takes no --%s; see sm-agent help %[1]s", c.name, key)
		}
		flags[key] = value
	}
	in.sources = settings.Sources{Flags: flags, Environ: os.Environ()}
	in.settings, in.settingsErr = settings.Load(in.sources)
	// Each command handles errors in the file itself, because a user of the socket may not be allowed to read the file.
	if in.settings.FlagFaults() != nil && !c.tolerant {
		return usageError{in.settingsErr}
	}
	setLogLevel(in.settings, c.service)
	return c.run(in)
}

// setLogLevel applies log-level. A command that is not a service logs no info lines.
func setLogLevel(s *settings.Settings, service bool) {
	switch level := s.LogLevel; {
	case level == "debug":
		logx.SetLevel(logx.Debug)
	case level == "error":
		logx.SetLevel(logx.Error)
	case level == "warning" || !service:
		logx.SetLevel(logx.Warning)
	default:
		logx.SetLevel(logx.Info)
	}
}

func (in *invocation) printError(err error) {
	if in.has("json") {
		printJSON(func(w *jsonx.Writer) {
			w.String("status", "failed")
			w.String("reason", err.Error())
		})
	}
	for line := range strings.SplitSeq(err.Error(), "\n") {
		fmt.Fprintln(os.Stderr, "sm-agent:", text.OneLine(line))
	}
}

func printJSON(fill func(*jsonx.Writer)) {
	fmt.Printf("%s\n", jsonx.Marshal(fill))
}

func (in *invocation) version() error {
	if in.has("json") {
		printJSON(func(w *jsonx.Writer) { w.String("version", in.Version) })
	} else {
		fmt.Println("sm-agent", in.Version)
	}
	return nil
}
