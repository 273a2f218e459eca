package archive

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"syscall"

	"sm-agent/agent/internal/archive/unpack"
	"sm-agent/agent/settings"
)

// hookKind is the name of a hook's file.
type hookKind string

const (
	activateHook hookKind = "activate"
	healthHook   hookKind = "health"
)

// bundledHooksDir is where an archive may bring hooks of its own.
const bundledHooksDir = "sm-hooks"

// hook is a command, and what errors call it. It has no words if nothing is to be run.
type hook struct {
	name  string
	words []string
}

// findHook returns the first that there is of the device's hook for the application, the
// hook in the version at dir if the settings allow that, and the command for all applications.
func (j job) findHook(kind hookKind, dir string) (hook, error) {
	if hooks := j.settings.HooksDir; hooks != "" {
		if _, err := os.Stat(hooks + "/"); err != nil {
			return hook{}, fmt.Errorf("archive-hooks-dir: %w", err)
		}
		path := hooks + "/" + escape(j.name) + "/" + string(kind)
		if h, err := hookAt(path, path); h.words != nil || err != nil {
			return h, err
		}
	}
	if name := bundledHooksDir + "/" + string(kind); j.settings.BundledHooks.Has(j.name) {
		if h, err := hookAt(j.path(dir)+"/"+name, "the archive's "+name); h.words != nil || err != nil {
			return h, err
		}
	}
	if kind == healthHook {
		return hook{"archive-health", j.settings.Health}, nil
	}
	return hook{"archive-activate", j.settings.Activate}, nil
}

// hookAt fails for a hook that is there and cannot be run. Passing over a
// health check would report a success that nobody has checked.
func hookAt(path, name string) (hook, error) {
	_, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) || errors.Is(err, syscall.ENAMETOOLONG) {
		return hook{}, nil
	} else if _, err := exec.LookPath(path); err != nil {
		return hook{}, fmt.Errorf("%s is not an executable file", name)
	}
	return hook{name, []string{path}}, nil
}

// checkHooks finds the faults that would show only after the switch to the version at dir.
func (j job) checkHooks(dir string) error {
	if j.has(dir+"/"+bundledHooksDir) && !j.settings.BundledHooks.Has(j.name) {
		warn(j.log, fmt.Errorf("%s has hooks in %s, which are not run, since archive-bundled-hooks does not allow it", j.name, bundledHooksDir))
	}
	for _, kind := range []hookKind{activateHook, healthHook} {
		if _, err := j.findHook(kind, dir); err != nil {
			return err
		}
	}
	return nil
}

// Problem is something that would make an install fail.
type Problem struct{ Check, Detail, Remedy string }

// Diagnose returns the problems of the device's tools and hooks, for doctor.
func Diagnose(s settings.Archive) (problems []Problem) {
	for _, err := range unpack.MissingTools() {
		problems = append(problems, Problem{"archive formats", err.Error(), "install it, if such archives are to be used"})
	}
	if s.HooksDir == "" {
		return problems
	}
	add := func(detail, remedy string) { problems = append(problems, Problem{"archive-hooks-dir", detail, remedy}) }
	const layout = "a hook is an executable file (chmod +x) at NAME/activate or NAME/health"
	apps, err := os.ReadDir(s.HooksDir)
	if err != nil {
		add(err.Error(), "make the directory, or correct archive-hooks-dir")
	}
	for _, a := range apps {
		dir := s.HooksDir + "/" + a.Name()
		files, err := os.ReadDir(dir)
		if err != nil {
			add(err.Error(), layout)
		} else if name := escape(unescape(a.Name())); name != a.Name() {
			add(dir+" is not the directory name of any application", "rename it to "+name)
		}
		for _, f := range files {
			path := dir + "/" + f.Name()
			if kind := hookKind(f.Name()); kind != activateHook && kind != healthHook {
				add(path+" is not run as a hook", layout)
			} else if _, err := hookAt(path, path); err != nil {
				add(err.Error(), layout)
			}
		}
	}
	return problems
}
