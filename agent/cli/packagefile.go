package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"

	"sm-agent/plugins"
	"sm-agent/proto"
)

// groupOfFile returns the install of a package file, with the type, name and version that the file gives.
func (in *invocation) groupOfFile(path string) (proto.Group, error) {
	typ := in.options["type"]
	switch typ {
	case "", proto.DefaultType:
		// Each of the two can read the other's files.
		typ = map[string]string{".deb": "apt", ".ipk": "opkg", ".opk": "opkg"}[filepath.Ext(path)]
	case "debian":
		typ = "apt"
	}
	ctx, cancel := context.WithTimeout(context.Background(), in.settings.PluginTimeout)
	defer cancel()
	err := errors.New("this device has no built-in package manager for it")
	for _, m := range in.PackageManagers {
		inspector, ok := m.New(in.settings.PackageRoot).(plugins.Inspector)
		if !ok || typ != "" && typ != m.Name || !m.Present() {
			continue
		}
		module := proto.Module{Action: proto.Install}
		if module.Name, module.Version, err = inspector.Inspect(ctx, plugins.Call{Log: io.Discard}, path); err == nil {
			return proto.Group{Type: m.Name, Modules: []proto.Module{module}}, nil
		}
	}
	return proto.Group{}, usageError{fmt.Errorf("give a NAME, since none can be read from %s: %w", path, err)}
}
