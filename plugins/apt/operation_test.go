package apt

import (
	"io/fs"
	"path/filepath"

	"sm-agent/plugins"
	"sm-agent/plugins/internal/plugintest"
)

// updateGroups makes an operation as a new agent would. See plugintest.Check for want.
func (r *rig) updateGroups(want string, groups ...[]plugins.Change) {
	r.Helper()
	r.call.Operation++
	plugintest.Check(r.T, plugintest.Operate(New(r.root), r.call, r.Context, groups...), want)
}

func (r *rig) update(want string, changes ...plugins.Change) {
	r.Helper()
	r.updateGroups(want, changes)
}

func (r *rig) timeOut(want string, change plugins.Change) {
	r.Helper()
	plugintest.Check(r.T, plugintest.TimeOut(r.T, New(r.root), r.call, r.root+"/hanging", change), "failed: timed out|"+want)
}

// cached returns the names of the packages in apt's cache.
func (r *rig) cached() (names []string) {
	r.must(filepath.WalkDir(r.root+"/var/cache/apt", func(path string, _ fs.DirEntry, err error) error {
		if filepath.Ext(path) == ".deb" {
			names = append(names, filepath.Base(path))
		}
		return err
	}))
	return names
}
