// Package durable changes files so that a power cut leaves the old state or the
// new one, and so that the new one stays once the call has returned.
package durable

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"syscall"
)

// TempSuffix ends the name of a file that is still being written.
const TempSuffix = ".tmp"

// Disk makes durable changes on a file system.
type Disk struct{ FS FS }

// UncertainError is the failure of a change that has been made, but not synced.
// After a power cut, either the old state or the new one may be found. Any other
// error of this package means that the old state stands.
type UncertainError struct{ error }

func (e UncertainError) Unwrap() error { return e.error }

func uncertain(err error) error {
	if err == nil {
		return nil
	}
	return UncertainError{err}
}

// WriteFile replaces path with what fill writes, making its directory if need be.
func (d Disk) WriteFile(path string, mode fs.FileMode, fill func(io.Writer) error) error {
	if err := d.MkdirAll(filepath.Dir(path)); err != nil {
		return err
	}
	temp := path + TempSuffix
	create := func() (File, error) { return d.FS.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode) }
	f, err := create()
	if errors.Is(err, fs.ErrExist) && d.FS.RemoveAll(temp) == nil {
		f, err = create()
	}
	if err != nil {
		return err
	}
	if err = syncAndClose(f, fill(f)); err == nil {
		err = d.Rename(temp, path)
	}
	if err != nil {
		_ = d.FS.Remove(temp) // the first error is the one to tell
	}
	return err
}

// Append adds data to a file that exists. After an error or a power cut, any
// first part of data may be there.
func (d Disk) Append(path string, data []byte) error {
	f, err := d.FS.OpenFile(path, os.O_WRONLY|os.O_APPEND|syscall.O_NONBLOCK, 0)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	return syncAndClose(f, err)
}

// syncAndClose returns the first error, which may be that of the write before it.
func syncAndClose(f File, err error) error {
	if err == nil {
		err = Sync(f)
	}
	if closeErr := f.Close(); err == nil {
		err = closeErr
	}
	return err
}

// Rename moves a file, and syncs the directories concerned.
func (d Disk) Rename(from, to string) error {
	if err := d.FS.Rename(from, to); err != nil {
		return err
	}
	if err := d.SyncDir(filepath.Dir(to)); err != nil || filepath.Dir(from) == filepath.Dir(to) {
		return uncertain(err)
	}
	return uncertain(d.SyncDir(filepath.Dir(from)))
}

// Remove deletes a file, if it is there, and syncs its directory.
func (d Disk) Remove(path string) error {
	if err := d.FS.Remove(path); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return uncertain(d.SyncDir(filepath.Dir(path)))
}

// MkdirAll makes a directory and its parents, syncing the parent of each new one.
func (d Disk) MkdirAll(dir string) error {
	if info, err := d.FS.Stat(dir); err == nil && info.IsDir() {
		if _, found := unsyncedDirs.Load(dirKey{d.FS, dir}); found {
			return d.syncNewDir(dir)
		}
		return nil
	} else if err == nil {
		return &fs.PathError{Op: "mkdir", Path: dir, Err: syscall.ENOTDIR}
	}
	parent := filepath.Dir(dir)
	if parent != dir {
		if err := d.MkdirAll(parent); err != nil {
			return err
		}
	}
	err := d.FS.Mkdir(dir, 0o755)
	if errors.Is(err, fs.ErrExist) {
		// It was made meanwhile, or else it is a link that leads to no directory.
		_, err = d.FS.Stat(dir + "/")
	}
	if err != nil {
		return err
	}
	return d.syncNewDir(dir)
}

// unsyncedDirs has each directory that was made, and whose parent could not be synced.
// A power cut would take all its files away, however well those were synced.
var unsyncedDirs sync.Map

type dirKey struct {
	fs  FS
	dir string
}

func (d Disk) syncNewDir(dir string) error {
	err := d.SyncDir(filepath.Dir(dir))
	if unsyncedDirs.Delete(dirKey{d.FS, dir}); err != nil {
		unsyncedDirs.Store(dirKey{d.FS, dir}, true)
	}
	return err
}

// SyncDir makes the names in a directory last.
func (d Disk) SyncDir(dir string) error {
	f, err := d.FS.OpenFile(dir, os.O_RDONLY, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	if err := Sync(f); !errors.Is(err, syscall.EINVAL) { // some file systems cannot, and need not
		return err
	}
	return nil
}

// Sync makes the content of a file last.
func Sync(f File) error { return f.Sync() }

// OpenRegular opens a plain file for reading. Unlike os.Open it does not hang
// on a named pipe.
func (d Disk) OpenRegular(path string) (File, fs.FileInfo, error) {
	f, err := d.FS.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, nil, err
	}
	info, err := f.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = &fs.PathError{Op: "open", Path: path, Err: errors.New("not a plain file")}
	}
	if err != nil {
		f.Close()
		return nil, nil, err
	}
	return f, info, nil
}

// SHA256 returns the digest of a plain file, in hexadecimal.
func SHA256(path string) (string, error) {
	f, _, err := OpenRegular(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	h := sha256.New()
	_, err = io.Copy(h, f)
	return hex.EncodeToString(h.Sum(nil)), err
}
