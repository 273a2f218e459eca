package cli

import (
	"slices"
	"strings"

	"sm-agent/agent"
	"sm-agent/agent/host"
	"sm-agent/agent/internal/download"
	"sm-agent/agent/internal/reboot"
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

// assemble locks the state directory, and builds an engine on it.
func (in *invocation) assemble(emit func(proto.Event)) (*host.Host, error) {
	s := in.settings
	finder, err := in.newFinder()
	if err != nil {
		return nil, err
	}
	h := in.newHost(emit)
	if h.Store, err = fsstate.Open(s.StateDir); err != nil {
		return nil, err
	}
	h.Engine = agent.New(agent.Config{
		Store:    h.Store,
		Plugins:  finder,
		Fetcher:  download.New(h.Store.Dir("downloads")),
		Rebooter: reboot.Command{Words: s.RestartCommand, BootIDFile: s.BootIDFile},
		Observe:  emit,
		Policy:   agent.Policy{PluginTimeout: s.PluginTimeout, RestartTimeout: s.RestartTimeout, StopTimeout: s.StopTimeout},
	})
	return h, nil
}

func (in *invocation) newFinder() (*plugins.Finder, error) {
	s := in.settings
	finder := &plugins.Finder{Dir: s.PluginDir, Default: s.DefaultPlugin, Builtin: slices.Clone(in.Plugins)}
	known := []string{"auto", "none"}
	for _, m := range in.PackageManagers {
		known = append(known, m.Name)
		if slices.Contains(s.BuiltinPlugins, m.Name) || slices.Contains(s.BuiltinPlugins, "auto") && m.Present() {
			finder.Builtin = append(finder.Builtin, m.New(s.PackageRoot))
		}
	}
	for _, name := range s.BuiltinPlugins {
		if !slices.Contains(known, name) {
			return nil, usagef("builtin-plugins: %s is not one of: %s", text.Quote(name), strings.Join(known, ", "))
		}
	}
	return finder, nil
}
