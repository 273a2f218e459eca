package apt

import (
	"os"
	"slices"
	"strings"

	"sm-agent/plugins/internal/control"
)

// scriptVariable is in the environment of each maintainer script.
const scriptVariable = "DPKG_MAINTSCRIPT_NAME"

// failedScript is a maintainer script that dpkg has reported.
type failedScript struct {
	pkg, name string
	killed    bool
}

// parseFailedScript reads a line such as "installed app package pre-removal script subprocess returned error exit status 1".
func parseFailedScript(line string) (script failedScript, ok bool) {
	words := strings.Fields(line)
	i := slices.Index(words, "package")
	if i < 2 || i+1 == len(words) || !strings.Contains(line, " script subprocess ") {
		return script, false
	}
	script = failedScript{pkg: words[i-1], name: words[i+1], killed: strings.Contains(line, " killed by signal")}
	switch script.name { // a later dpkg uses the short names
	case "pre-installation":
		script.name = "preinst"
	case "post-installation":
		script.name = "postinst"
	case "pre-removal":
		script.name = "prerm"
	case "post-removal":
		script.name = "postrm"
	}
	// The scripts of a new version are gone once its install has failed.
	return script, words[i-2] != "new" || script.name == "preinst"
}

// script returns one of a package's maintainer scripts.
func (s *system) script(pkg, name string) control.Script {
	prefix := s.root + adminDir + "/info/"
	if _, err := os.Stat(prefix + s.qualified(pkg) + ".list"); err == nil {
		return control.Script{Prefix: prefix + s.qualified(pkg), Name: name}
	}
	pkg, _, _ = strings.Cut(pkg, ":")
	return control.Script{Prefix: prefix + pkg, Name: name}
}

// disableScripts keeps a script that has hung, or a removal script of a named package that
// has failed, from doing so again. It returns err with what it has done.
func (s *system) disableScripts(failed []failedScript, hung bool, err error) error {
	for _, f := range failed {
		name, _ := s.exactName(f.pkg)
		_, named := s.named[name]
		switch {
		case hung && f.killed && f.name == "preinst":
			hung, s.hungUnpacking = false, name
		case hung && f.killed:
			hung, err = false, s.script(name, f.name).Replace(true, err)
		case named && !f.killed && strings.HasSuffix(f.name, "rm"):
			err = s.script(name, f.name).Replace(false, err)
		}
	}
	return err
}

// noteDisabledScripts says which removal scripts of a package will not count.
func (s *system) noteDisabledScripts(pkg string) {
	for _, name := range []string{"prerm", "postrm"} {
		if s.script(pkg, name).Replaced() {
			s.call.Notef("the %s script of %s was ignored, since it had hung or failed before", name, pkg)
		}
	}
}
