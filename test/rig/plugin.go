package rig

import (
	_ "embed"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
)

//go:embed plugin.sh
var pluginScript string

// Plugin is a shell script that follows the plugin contract, without update-list.
type Plugin struct {
	// Path is the executable. Home holds its files, and is $home in a hook.
	Path, Home string
	t          T
}

// Plugin adds a plugin for a type, with modules written NAME=VERSION installed.
func (a *Agent) Plugin(typ string, modules ...string) *Plugin {
	a.t.Helper()
	p := &Plugin{Path: a.PluginDir + "/" + typ, Home: a.Dir + "/plugin-" + typ, t: a.t}
	p.SetInstalled(modules...)
	names := strings.NewReplacer("@TYPE@", typ, "@HOME@", p.Home, "@CALLS@", a.callsFile())
	WriteFile(a.t, p.Path, names.Replace(pluginScript), 0o755)
	return p
}

// Calls returns the calls to all plugins in order, each as its type and
// arguments. Calls of list are left out, as the agent may make them at any time.
func (a *Agent) Calls() []string {
	return slices.DeleteFunc(lines(ReadFile(a.t, a.callsFile())), func(call string) bool {
		_, args, _ := strings.Cut(call, " ")
		return args == "list"
	})
}

// CountCalls returns how many of Calls begin with prefix.
func (a *Agent) CountCalls(prefix string) int {
	return len(slices.DeleteFunc(a.Calls(), func(call string) bool { return !strings.HasPrefix(call, prefix) }))
}

// SetInstalled replaces the installed set.
func (p *Plugin) SetInstalled(modules ...string) {
	var list strings.Builder
	for _, module := range modules {
		fmt.Fprintln(&list, strings.Replace(module, "=", "\t", 1))
	}
	WriteFile(p.t, p.Home+"/installed", list.String(), 0o644)
}

// Installed returns the installed set, each module as NAME=VERSION.
func (p *Plugin) Installed() []string {
	return lines(strings.ReplaceAll(p.File("installed"), "\t", "="))
}

// File returns the text of a file in Home. "file" is the last one given by --file.
func (p *Plugin) File(name string) string { return ReadFile(p.t, p.Home+"/"+name) }

// On sets shell code that runs before a verb does its work. It may exit, and it
// sees $name, $version, $file and $home.
func (p *Plugin) On(verb, script string) { WriteFile(p.t, p.Home+"/on-"+verb, script+"\n", 0o644) }

// Gate holds a plugin inside a call for as long as a test needs.
type Gate struct {
	t       T
	lock    *os.File
	reached string
}

// Hold makes calls of a verb wait until the gate is opened or the test ends.
func (p *Plugin) Hold(verb string) *Gate {
	p.t.Helper()
	lock, err := os.Create(p.Home + "/gate-" + verb)
	Check(p.t, err)
	Check(p.t, syscall.Flock(int(lock.Fd()), syscall.LOCK_EX))
	g := &Gate{t: p.t, lock: lock, reached: p.Home + "/reached-" + verb}
	Check(p.t, os.RemoveAll(g.reached))
	p.t.Cleanup(g.Open)
	return g
}

// WaitReached waits until a call is at the gate.
func (g *Gate) WaitReached() {
	g.t.Helper()
	Until(g.t, "the plugin to be called", func() bool {
		_, err := os.Stat(g.reached)
		return err == nil
	})
}

// Open lets the calls go on.
func (g *Gate) Open() { g.lock.Close() }

// Numbered returns n modules, from m0=1 on.
func Numbered(n int) []string {
	modules := make([]string, n)
	for i := range modules {
		modules[i] = fmt.Sprintf("m%d=1", i)
	}
	return modules
}

func lines(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == '\n' })
}
