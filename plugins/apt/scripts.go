package apt

import (
	"crypto/sha256"
	"os"
	"slices"
	"strings"

	"sm-agent/plugins/internal/control"
)

// scriptVariable is in the environment of each maintainer script.
const scriptVariable = "DPKG_MAINTSCRIPT_NAME"

// parseFailedScript reads a line such as "installed app package pre-removal script subprocess returned error exit status 1".
func parseFailedScript(line string) (script control.FailedScript, ok bool) {
	words := strings.Fields(line)
	i := slices.Index(words, "package")
	if i < 2 || i+1 == len(words) || !strings.Contains(line, " script subprocess ") {
		return script, false
	}
	script = control.FailedScript{Package: words[i-1], Name: words[i+1], Killed: strings.Contains(line, " killed by signal")}
	switch script.Name { // a later dpkg uses the short names
	case "pre-installation":
		script.Name = "preinst"
	case "post-installation":
		script.Name = "postinst"
	case "pre-removal":
		script.Name = "prerm"
	case "post-removal":
		script.Name = "postrm"
	}
	// The scripts of a new version are gone once its install has failed.
	return script, words[i-2] != "new" || script.Name == "preinst"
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

// scriptHashes has the hash of each script, by its path.
type scriptHashes map[string][sha256.Size]byte

func hashScript(path string) [sha256.Size]byte {
	content, _ := os.ReadFile(path) // a missing script counts as empty
	return sha256.Sum256(content)
}

func (s *system) hashRemovalScripts() scriptHashes {
	hashes, dir := scriptHashes{}, s.root+adminDir+"/info/"
	entries, _ := os.ReadDir(dir) // none in a new root
	for _, entry := range entries {
		if path := dir + entry.Name(); strings.HasSuffix(path, ".prerm") || strings.HasSuffix(path, ".postrm") {
			hashes[path] = hashScript(path)
		}
	}
	return hashes
}

// disableScripts keeps a script that has hung, or a removal script of a named package that
// has failed, from doing so again. It returns err with what it has done.
func (s *system) disableScripts(failed []control.FailedScript, before scriptHashes, hung bool, err error) error {
	for _, f := range failed {
		name, _ := s.exactName(f.Package)
		_, named := s.named[name]
		script, removal := s.script(name, f.Name), strings.HasSuffix(f.Name, "rm")
		switch {
		case removal && before[script.Path()] != hashScript(script.Path()):
			hung = hung && !f.Killed // dpkg has finished the upgrade all the same, so this is the new version's script
		case hung && f.Killed && f.Name == "preinst":
			hung, s.hungUnpacking = false, name
		case hung && f.Killed:
			hung, err = false, script.Replace(true, err)
		case named && !f.Killed && removal:
			err = script.Replace(false, err)
		}
	}
	return err
}
