package durable

import (
	"io"
	"io/fs"
	"os"
)

// FS is the calls that durable files are built from. Each means what it does in
// package os. A test can put a disk in memory behind it, and cut that disk's power.
type FS interface {
	OpenFile(path string, flag int, mode fs.FileMode) (File, error)
	Stat(path string) (fs.FileInfo, error)
	Lstat(path string) (fs.FileInfo, error)
	// Names returns the names in a directory, sorted.
	Names(dir string) ([]string, error)
	Mkdir(path string, mode fs.FileMode) error
	Rename(from, to string) error
	Remove(path string) error
	RemoveAll(path string) error
	Truncate(path string, size int64) error
}

// File is an open file or directory of an FS.
type File interface {
	io.ReadWriteCloser
	io.ReaderAt
	Stat() (fs.FileInfo, error)
	Sync() error
}

// OS is the device's own file system.
var OS = Disk{osFS{}}

type osFS struct{}

func (osFS) OpenFile(path string, flag int, mode fs.FileMode) (File, error) {
	f, err := os.OpenFile(path, flag, mode)
	if err != nil {
		return nil, err
	}
	return f, nil
}

func (osFS) Names(dir string) ([]string, error) {
	entries, err := os.ReadDir(dir)
	names := make([]string, len(entries))
	for i, e := range entries {
		names[i] = e.Name()
	}
	return names, err
}

func (osFS) Stat(path string) (fs.FileInfo, error)     { return os.Stat(path) }
func (osFS) Lstat(path string) (fs.FileInfo, error)    { return os.Lstat(path) }
func (osFS) Mkdir(path string, mode fs.FileMode) error { return os.Mkdir(path, mode) }
func (osFS) Rename(from, to string) error              { return os.Rename(from, to) }
func (osFS) Remove(path string) error                  { return os.Remove(path) }
func (osFS) RemoveAll(path string) error               { return os.RemoveAll(path) }
func (osFS) Truncate(path string, size int64) error    { return os.Truncate(path, size) }

// WriteFile is Disk.WriteFile on the device's own file system.
func WriteFile(path string, mode fs.FileMode, fill func(io.Writer) error) error {
	return OS.WriteFile(path, mode, fill)
}

// Rename is Disk.Rename on the device's own file system.
func Rename(from, to string) error { return OS.Rename(from, to) }

// Remove is Disk.Remove on the device's own file system.
func Remove(path string) error { return OS.Remove(path) }

// MkdirAll is Disk.MkdirAll on the device's own file system.
func MkdirAll(dir string) error { return OS.MkdirAll(dir) }

// SyncDir is Disk.SyncDir on the device's own file system.
func SyncDir(dir string) error { return OS.SyncDir(dir) }

// OpenRegular is Disk.OpenRegular on the device's own file system.
func OpenRegular(path string) (*os.File, fs.FileInfo, error) {
	f, info, err := OS.OpenRegular(path)
	if err != nil {
		return nil, nil, err
	}
	return f.(*os.File), info, nil
}
