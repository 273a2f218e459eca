package main

import (
	"os/exec"
	"regexp"
	"strings"
	"testing"
)

const fronts = `sm-agent/agent/(tedge|te|draft|c8y|fleet)`

// TestImportRules holds the rules of docs/architecture.md.
func TestImportRules(t *testing.T) {
	rules := []struct {
		why, packages, banned string
		// deep bans what is imported by way of other packages too.
		deep bool
	}{
		{"the engine knows no protocol", `sm-agent/agent`, `sm-agent/agent/(host|settings)|net/http|.*paho.*`, true},
		{"the engine knows no kind of operation", `sm-agent/agent/internal/engine`, `sm-agent/(plugins.*|agent|agent/internal/(software|restart))`, true},
		{"only a main package names a front", `sm-agent/(agent|proto|plugins|fsstate|internal)(/.*)?`, fronts, false},
		{"only a main package names a package manager", `sm-agent/agent(/.*)?`, `sm-agent/plugins/(apt|opkg)`, false},
		{"proto does no I/O", `sm-agent/proto(/.*)?`, `os|os/.*|net|net/http|syscall|sync|sm-agent/(agent|fsstate|plugins).*`, false},
		{"the engine's parts do not know it", `sm-agent/(fsstate|plugins|internal)(/.*)?`, `sm-agent/agent.*`, true},
		{"one package holds paho", fronts + `|sm-agent/agent/cli`, `.*paho.*`, false},
		{"the device has nothing of the server or the tests", `sm-agent`, `sm-agent/(fleet|test).*|sm-agent.*test|testing|database/sql|regexp|.*/template`, true},
	}
	out, err := exec.Command("go", "list", "-f", `{{.ImportPath}};{{join .Imports " "}};{{join .Deps " "}}`, "./...").Output()
	if err != nil {
		t.Fatal(err)
	}
	whole := func(pattern string) *regexp.Regexp { return regexp.MustCompile("^(" + pattern + ")$") }
	for _, rule := range rules {
		applies, banned, checked := whole(rule.packages), whole(rule.banned), 0
		for line := range strings.Lines(string(out)) {
			fields := strings.Split(line, ";")
			if !applies.MatchString(fields[0]) {
				continue
			}
			imports := fields[1]
			if checked++; rule.deep {
				imports = fields[2]
			}
			for _, imported := range strings.Fields(imports) {
				if banned.MatchString(imported) {
					t.Errorf("%s imports %s, but %s", fields[0], imported, rule.why)
				}
			}
		}
		if checked == 0 {
			t.Errorf("no package is under the rule that %s", rule.why)
		}
	}
}
