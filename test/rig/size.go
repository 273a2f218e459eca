package rig

import "os"

// The size budgets of an ARM binary, in bytes.
const (
	// MaxFullSize is for a binary with every feature.
	MaxFullSize = 9 << 20
	// MaxSmallSize is for a binary that is built with SmallTags. Only one with PluginOnlyTags meets it.
	MaxSmallSize = 7<<20 + 256<<10
)

const (
	// SmallTags leave only software management over tedge/commands and the control socket.
	SmallTags = "no_te,no_draft,no_c8y,no_fleet"
	// PluginOnlyTags also leave out apt, opkg and archives, for a device that has executable plugins.
	PluginOnlyTags = SmallTags + ",no_apt,no_opkg,no_archive"
)

// Tagged returns the agent for one of Targets, built with the release flags and the given build tags.
func Tagged(t T, target, tags string) string {
	t.Helper()
	script := Source(t) + "/scripts/build.sh"
	return Build(t, target+"-"+tags, func(output string) []string { return []string{"env", "TAGS=" + tags, script, output, target} })
}

// FileSize returns the size of a file in bytes.
func FileSize(t T, path string) int64 {
	t.Helper()
	info, err := os.Stat(path)
	Check(t, err)
	return info.Size()
}
