//go:build no_archive

package cli

import (
	"sm-agent/agent/settings"
	"sm-agent/plugins"
)

// This build does not import the plugin at all, since the linker would keep what its decoders initialize.

func newArchivePlugin(settings.Archive) (plugins.Plugin, error) {
	return nil, usagef("the settings turn the type archive on, but this binary was built without it")
}

func (*assembly) reclaimKeptVersions() {}

func checkArchives(settings.Archive) []finding { return nil }
