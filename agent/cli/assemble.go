package cli

import (
	"os"
	"slices"
	"strings"
	"time"

	"sm-agent/agent"
	"sm-agent/agent/host"
	"sm-agent/agent/internal/download"
	"sm-agent/agent/internal/events"
	"sm-agent/agent/internal/reboot"
	"sm-agent/agent/internal/selfupdate"
	"sm-agent/agent/settings"
	"sm-agent/fsstate"
	"sm-agent/internal/text"
	"sm-agent/plugins"
	"sm-agent/proto"
)

// newHost returns a host that has no state directory and no engine yet.
func (in *invocation) newHost(emit func(proto.Event)) *host.Host {
	return &host.Host{
		Version: in.Version, Settings: in.settings, Emit: emit,
		Identity: in.Identity, Discovery: in.Discovery, Connection: in.Connection,
	}
}

// assembly is a host, together with the parts that only this package uses.
type assembly struct {
	*host.Host
	finder         *plugins.Finder
	updater        *selfupdate.Updater
	restartChecker *restartChecker
	downloader     *download.Downloader
	events         *events.Log
}

func (a *assembly) close() {
	waitAtMost(shutdownTimeout, a.events.Close) // the disk may be hanging
	a.Store.Close()
}

// assemble locks the state directory, and builds an engine on it. Its events
// go to observe, and into the history.
func (in *invocation) assemble(observe func(proto.Event)) (a *assembly, err error) {
	s := in.settings
	emit := func(e proto.Event) {
		observe(e)
		a.events.Emit(e)
		for _, observer := range a.Observers {
			observer(e)
		}
	}
	a = &assembly{Host: in.newHost(emit), updater: in.newUpdater()}
	if a.finder, err = in.newFinderWith(a.updater); err != nil {
		return nil, err
	}
	handlers, err := in.makeHandlers(a.Host)
	if err != nil {
		return nil, err
	}
	if a.Store, err = fsstate.Open(s.StateDir); err != nil {
		return nil, err
	}
	a.updater.Store, a.events = a.Store, events.Open(a.Store.Dir(eventsDir), in.Clock)
	a.restartChecker = &restartChecker{Updater: a.updater, parts: in.Parts, events: a.events}
	a.restartChecker.binary, _ = os.Executable() // now, before an upgrade has replaced it
	a.downloader = download.New(a.Host)
	a.reclaimKeptVersions()
	a.Engine = agent.New(agent.Config{
		Store:    a.Store,
		Plugins:  a.finder,
		Fetcher:  a.downloader,
		Rebooter: reboot.Command{Words: s.RestartCommand, BootIDFile: s.BootIDFile},
		Self:     a.restartChecker,
		Clock:    in.readClock,
		Observe:  emit,
		Policy:   policyOf(s),
		Handlers: handlers,
	})
	return a, nil
}

func (in *invocation) makeHandlers(h *host.Host) (handlers []agent.Handler, err error) {
	for _, newHandler := range in.Handlers {
		if handler, err := newHandler(h); err != nil {
			return nil, usageError{err}
		} else if handler != nil {
			handlers = append(handlers, handler)
		}
	}
	return handlers, nil
}

func policyOf(s *settings.Settings) agent.Policy {
	policy := agent.Policy{
		PluginTimeout: s.PluginTimeout, RestartTimeout: s.RestartTimeout, StopTimeout: s.StopTimeout,
		Manual: s.Manual, Timetable: s.InstallWindow, Zone: s.InstallZone, WaitLimit: s.WaitLimit, HoldLimit: s.HoldLimit,
	}
	if s.Resume {
		policy.Resumes = s.ResumeLimit
	}
	return policy
}

// readClock returns the time, and whether the clock is set. A date older than this program means that it is not.
func (in *invocation) readClock() (now time.Time, set bool) {
	const firstYear = 2026
	if now = in.Clock(); in.settings.ClockFile != "" {
		if _, err := os.Stat(in.settings.ClockFile); err != nil {
			return now, false
		}
	}
	return now, now.UTC().Year() >= firstYear
}

func (in *invocation) newUpdater() *selfupdate.Updater {
	return &selfupdate.Updater{Version: in.Version, Settings: in.settings}
}

func (in *invocation) newFinder() (*plugins.Finder, error) { return in.newFinderWith(in.newUpdater()) }

func (in *invocation) newFinderWith(updater *selfupdate.Updater) (*plugins.Finder, error) {
	s := in.settings
	finder := &plugins.Finder{Dir: s.PluginDir, Default: s.DefaultPlugin, Builtin: slices.Clone(in.Plugins)}
	finder.Allow = plugins.Allow{Removals: s.AllowRemovals, OldLists: s.AllowOldLists}
	if s.TrustKeys != "" {
		finder.Builtin = append(finder.Builtin, updater)
	}
	known := []string{"auto", "none"}
	for _, m := range in.PackageManagers {
		known = append(known, m.Name)
		if slices.Contains(s.BuiltinPlugins, m.Name) || slices.Contains(s.BuiltinPlugins, "auto") && m.Present() {
			finder.Builtin = append(finder.Builtin, m.New(s.PackageRoot))
		}
	}
	if s.Archive.Dir != "" {
		archives, err := newArchivePlugin(s.Archive)
		if err != nil {
			return nil, err
		}
		known, finder.Builtin = append(known, archives.Type()), append(finder.Builtin, archives)
	}
	for _, name := range s.BuiltinPlugins {
		if !slices.Contains(known, name) {
			return nil, usagef("builtin-plugins: %s is not one of: %s", text.Quote(name), strings.Join(known, ", "))
		}
	}
	return finder, nil
}
