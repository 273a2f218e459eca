package unpack

import (
	"errors"
	"io"
	"io/fs"
	"math"
	"os"
	"syscall"

	"sm-agent/internal/durable"
)

// output takes the entries that a tree has accepted. Names are relative.
type output interface {
	mkdir(name string) error
	file(name string, attrs attributes, content io.Reader) error
	symlink(name, target string) error
	hardLink(name, target string) error
	// finishDir sets the attributes of a directory and syncs it. It comes last, since a directory may be read-only.
	finishDir(name string, attrs attributes) error
}

// discard is the output of the pass that only checks.
type discard struct{}

func (discard) mkdir(string) error                       { return nil }
func (discard) file(string, attributes, io.Reader) error { return nil }
func (discard) symlink(string, string) error             { return nil }
func (discard) hardLink(string, string) error            { return nil }
func (discard) finishDir(string, attributes) error       { return nil }

// directory writes below root. None of its calls follows a link in the last
// element of a name; the tree checks the elements before it.
type directory struct {
	root   string
	buffer []byte
}

func (d *directory) path(name string) string {
	if name == "." {
		return d.root
	}
	return d.root + "/" + name
}

func (d *directory) mkdir(name string) error {
	err := os.Mkdir(d.path(name), 0o700)
	if errors.Is(err, fs.ErrExist) {
		return errors.New("a file is where a directory is needed")
	}
	return err
}

// create lets a later entry replace an earlier one, as tar --append intends.
// Unlink cannot remove a directory.
func (d *directory) create(name string, create func(path string) error) error {
	path := d.path(name)
	err := create(path)
	if errors.Is(err, fs.ErrExist) {
		if err = syscall.Unlink(path); err == nil {
			err = create(path)
		}
	}
	return err
}

func (d *directory) file(name string, attrs attributes, content io.Reader) error {
	var f *os.File
	err := d.create(name, func(path string) (err error) {
		f, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		return err
	})
	if err != nil {
		return err
	}
	// The wrapper hides ReadFrom, which would take a new buffer for each file.
	if _, err = io.CopyBuffer(struct{ io.Writer }{f}, content, d.buffer); err == nil {
		err = attrs.set(f.Name())
	}
	if err == nil {
		err = durable.Sync(f)
	}
	if closeErr := f.Close(); err == nil {
		err = closeErr
	}
	return err
}

func (d *directory) symlink(name, target string) error {
	return d.create(name, func(path string) error { return syscall.Symlink(target, path) })
}

func (d *directory) hardLink(name, target string) error {
	if info, err := os.Lstat(d.path(target)); err != nil || !info.Mode().IsRegular() {
		return errNoTarget
	}
	if name == target { // GNU tar writes this for a file that it is given twice
		return nil
	}
	return d.create(name, func(path string) error { return syscall.Link(d.path(target), path) })
}

func (d *directory) finishDir(name string, attrs attributes) error {
	if err := attrs.set(d.path(name)); err != nil {
		return err
	}
	return durable.SyncDir(d.path(name))
}

func (a attributes) set(path string) error {
	if err := syscall.Chmod(path, a.mode); err != nil || a.modTime < 0 {
		return err
	}
	// On 32 bits the call cannot pass 2038, and on 64 the nanoseconds must fit.
	t := syscall.NsecToTimespec(min(a.modTime, math.MaxInt, math.MaxInt64/1_000_000_000) * 1e9)
	return syscall.UtimesNano(path, []syscall.Timespec{t, t})
}
