//go:build !no_archive

package cli

import (
	"sm-agent/agent/internal/archive"
	"sm-agent/agent/settings"
	"sm-agent/plugins"
)

func newArchivePlugin(s settings.Archive) (plugins.Plugin, error) { return archive.New(s), nil }

// reclaimKeptVersions lets downloads and self-updates take the space of the archives' kept versions.
func (a *assembly) reclaimKeptVersions() {
	for _, p := range a.finder.Builtin {
		if archives, ok := p.(*archive.Plugin); ok {
			a.downloader.SetFreeSpace(archives.FreeSpace)
			a.updater.FreeSpace = archives.FreeSpace
		}
	}
}

func checkArchives(s settings.Archive) (findings []finding) {
	if s.Dir != "" {
		for _, p := range archive.Diagnose(s) {
			findings = append(findings, finding{p.Check, checkWarning, p.Detail, p.Remedy})
		}
	}
	return findings
}
