package rig

import "sm-agent/internal/debtest"

// UseApt turns on the built-in apt for a throwaway root, whose path it returns.
// Nothing is installed there yet, and its repository holds the given packages.
func (a *Agent) UseApt(packages ...debtest.Package) string {
	a.t.Helper()
	root, err := debtest.NewRoot(Dir(a.t), packages...)
	Check(a.t, err)
	a.Set("package-root", root)
	a.Set("builtin-plugins", "apt")
	return root
}
