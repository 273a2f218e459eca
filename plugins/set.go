package plugins

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"sm-agent/internal/text"
	"sm-agent/proto"
)

// systemTypes are the package managers that can be the default, in order.
var systemTypes = [...]string{"apt", "opkg", "apk", "rpm"}

// Set is the plugins that one search found. It does not change.
type Set struct {
	plugins   map[string]Plugin
	hidden    map[string]Plugin // built-in plugins that an executable hides
	errs      map[string]error  // by file name; "" is the directory's own
	preferred string
}

// Types returns the names of the plugins, sorted.
func (s *Set) Types() []string { return slices.Sorted(maps.Keys(s.plugins)) }

// Faults says what in the plugin directory is not used, and why.
func (s *Set) Faults() []error {
	var errs []error
	for _, name := range slices.Sorted(maps.Keys(s.errs)) {
		errs = append(errs, s.errs[name])
	}
	return errs
}

// Lookup returns the plugin for a type as a request gives it.
func (s *Set) Lookup(typ string) (Plugin, error) {
	if p, ok := s.plugins[typ]; ok {
		return p, nil
	}
	if typ == "" || typ == proto.DefaultType {
		return s.defaultPlugin()
	}
	if p, ok := s.plugins["apt"]; ok && typ == "debian" {
		return p, nil
	}
	if err := s.errs[typ]; err != nil {
		return nil, err
	}
	return nil, fmt.Errorf("there is no plugin for type %s (%s)", text.Quote(typ), s.known())
}

func (s *Set) defaultPlugin() (Plugin, error) {
	if s.preferred != "" && s.preferred != proto.DefaultType {
		p, err := s.Lookup(s.preferred)
		if err != nil {
			return nil, fmt.Errorf("setting default-plugin: %w", err)
		}
		return p, nil
	}
	if others := slices.DeleteFunc(s.Types(), func(t string) bool { return t == AgentName }); len(others) == 1 {
		return s.plugins[others[0]], nil
	}
	for _, typ := range systemTypes {
		if p, ok := s.plugins[typ]; ok {
			return p, nil
		}
	}
	return nil, errors.New("there is no default plugin: give a type, or set default-plugin (" + s.known() + ")")
}

func (s *Set) known() string {
	if len(s.plugins) == 0 {
		return "this device has no plugins"
	}
	return "this device has: " + text.Cut(strings.Join(s.Types(), ", "), 256)
}

// Protector returns the plugin that knows what a sync of p's type must not remove. An
// executable does not know, but the built-in plugin that it hides does. It is nil
// for a type that the system does not depend on.
func (s *Set) Protector(p Plugin) (Protector, error) {
	protector, ok := p.(Protector)
	if !ok {
		protector, _ = s.hidden[p.Type()].(Protector)
	}
	if protector == nil && slices.Contains(systemTypes[:], p.Type()) {
		return nil, errors.New("its plugin cannot say which packages are essential, so it is not pruned")
	}
	return protector, nil
}
