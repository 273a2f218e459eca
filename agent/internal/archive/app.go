package archive

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"sm-agent/internal/durable"
)

// What an application's directory holds beside its versions. The links are the
// whole record of a change. Each step of one is a single rename or unlink, so
// that a rollback and a removal need no free space.
//
//	                current  previous  trial
//	idle            old
//	unpacked        old      old       new
//	on trial        new      old       new     a rollback renames previous to current
//	rolled back     old                new     new is to be deleted
//	committed       new      old               previous is to be renamed to kept
//	removed                  old               old is to be deleted
//
// The link kept names the version before current, if that is still there. Going back to it is a
// trial like any other. The first release ignores that link and its version, so the link may
// name a directory that is gone or is current, and then means nothing.
const (
	currentLink  = "current"
	previousLink = ".sm-previous"
	trialLink    = ".sm-trial"
	keptLink     = ".sm-kept"
	// nextLink is only there to be renamed to current.
	nextLink = ".sm-next"
	// workDir is a version half unpacked or half deleted. Every other version is whole.
	workDir = ".sm-work"
)

var errUnmanaged = errors.New("is not a link to a directory beside it, so it is left alone")

// app is the directory of one application. It need not exist.
type app struct {
	name, dir string
}

// links holds the directory that each link names, or "" if there is no link.
type links struct {
	current, previous, trial, kept string
}

// committed returns the directory that stays if the agent is stopped now.
func (l links) committed() string {
	if l.trial != "" && l.current == l.trial {
		return l.previous
	}
	return l.current
}

func (a app) path(name string) string { return a.dir + "/" + name }

// has reports whether the name is taken.
func (a app) has(name string) bool {
	_, err := os.Lstat(a.path(name))
	return name != "" && err == nil
}

// readLink also accepts the forms that a link made by hand may have.
func (a app) readLink(name string) (string, error) {
	target, err := os.Readlink(a.path(name))
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ENOTDIR), errors.Is(err, syscall.ENAMETOOLONG):
		return "", nil
	case err != nil && !errors.Is(err, syscall.EINVAL):
		return "", err
	}
	target = strings.TrimPrefix(filepath.Clean(target), a.dir+"/")
	if target[0] == '.' || target == currentLink || strings.Contains(target, "/") {
		return "", fmt.Errorf("%s %w", a.path(name), errUnmanaged)
	}
	return target, nil
}

func (a app) links() (l links, err error) {
	if l.current, err = a.readLink(currentLink); err != nil {
		return l, err
	}
	if l.previous, err = a.readLink(previousLink); err != nil {
		return l, err
	}
	if l.trial, err = a.readLink(trialLink); err != nil {
		return l, err
	}
	l.kept, err = a.readLink(keptLink)
	return l, err
}

// installed returns the directory of the committed version, or "". It only reads,
// and another process may be making a change, so it reads until it has seen the
// same links twice.
func (a app) installed() (string, error) {
	var last links
	var dir string
	for first := true; ; first = false {
		l, err := a.links()
		if err != nil || !first && l == last {
			return dir, err
		}
		if last, dir = l, l.committed(); !a.has(dir) {
			dir = ""
		}
	}
}

// freeName returns a directory name for a version. A version that is installed
// again gets a second one, so that a repair is a switch like any other.
func (a app) freeName(version, current string) string {
	name := escape(version)
	for n := 2; name == current || a.has(name); n++ {
		name = escape(version) + copyMark + strconv.Itoa(n)
	}
	return name
}

// beginTrial records the old version for a rollback, and makes dir current. Unless
// dir is the kept version, the unpacked version is given that name.
func (a app) beginTrial(old, dir string) error {
	for _, link := range [][2]string{{previousLink, old}, {trialLink, dir}, {nextLink, dir}} {
		if link[1] == "" {
			continue
		}
		if err := os.Symlink(link[1], a.path(link[0])); err != nil {
			return err
		}
	}
	if err := durable.SyncDir(a.dir); err != nil {
		return err
	}
	if !a.has(dir) {
		if err := a.rename(workDir, dir); err != nil {
			return err
		}
	}
	return a.rename(nextLink, currentLink)
}

func (a app) rename(from, to string) error { return durable.Rename(a.path(from), a.path(to)) }

func (a app) unlink(name string) error {
	if !a.has(name) { // on a read-only disk, removing a missing file is an error too
		return nil
	}
	return durable.Remove(a.path(name))
}

// discard deletes a version, if it is there.
func (a app) discard(dir string) error {
	if err := a.clearWork(); err != nil || !a.has(dir) {
		return err
	}
	if err := a.rename(dir, workDir); err != nil {
		return err
	}
	return a.clearWork()
}

func (a app) clearWork() error {
	work := a.path(workDir)
	if !a.has(workDir) || os.RemoveAll(work) == nil {
		return nil
	}
	makeWritable(work)
	return os.RemoveAll(work)
}

// makeWritable lets a user other than root empty read-only directories. It ignores
// errors, since the removal then reports them.
func makeWritable(dir string) {
	if info, err := os.Lstat(dir); err != nil || !info.IsDir() {
		return
	}
	_ = syscall.Chmod(dir, 0o700)
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if entry.IsDir() {
			makeWritable(dir + "/" + entry.Name())
		}
	}
}

// makeDir is durable.MkdirAll, with a mode that the agent's umask does not
// narrow: an application may run as another user.
func makeDir(dir string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return durable.MkdirAll(dir) // it reports why dir is not a directory
	}
	if err := makeDir(filepath.Dir(dir)); err != nil {
		return err
	}
	if err := durable.MkdirAll(dir); err != nil {
		return err
	}
	return os.Chmod(dir, 0o755)
}
