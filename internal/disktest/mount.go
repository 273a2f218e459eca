package disktest

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"slices"
	"syscall"
	"time"

	"sm-agent/internal/durable"
)

// Mount is the disk as one process sees it. It implements durable.FS.
type Mount struct {
	disk    *Disk
	crashed bool
}

// Mount gives a new process the disk.
func (d *Disk) Mount() *Mount { return &Mount{disk: d} }

// Crash ends the process. Each later call fails, and changes nothing.
func (m *Mount) Crash() {
	m.disk.mu.Lock()
	defer m.disk.mu.Unlock()
	m.crashed = true
}

// Crashed reports whether the process has ended.
func (m *Mount) Crashed() bool {
	m.disk.mu.Lock()
	defer m.disk.mu.Unlock()
	return m.crashed
}

// read runs a call on the node at a path.
func (m *Mount) read(name string, call func(*node)) error {
	m.disk.mu.Lock()
	defer m.disk.mu.Unlock()
	n := m.disk.find(name)
	if n == nil || m.crashed {
		return &fs.PathError{Op: "open", Path: name, Err: syscall.ENOENT}
	}
	call(n)
	return nil
}

// write runs a call that changes the disk, unless a fault comes first.
func (m *Mount) write(name string, call func() error) error {
	m.disk.mu.Lock()
	defer m.disk.mu.Unlock()
	fault := None
	if !m.crashed && m.disk.Inject != nil {
		fault = m.disk.Inject()
	}
	if m.crashed = m.crashed || fault == Crash; fault == IOError {
		m.disk.failures++
	}
	if m.crashed || fault == IOError {
		return &fs.PathError{Op: "write", Path: name, Err: syscall.EIO}
	}
	return call()
}

// create adds a node under a name that is free.
func (m *Mount) create(name string, n *node) error {
	return m.write(name, func() error {
		dir, base, err := m.disk.parent(name)
		if err == nil && dir.names[base] != nil {
			return &fs.PathError{Op: "create", Path: name, Err: syscall.EEXIST}
		} else if err == nil {
			dir.link(base, n, false)
		}
		return err
	})
}

// OpenFile opens a file or a directory. Every write appends.
func (m *Mount) OpenFile(name string, flag int, _ fs.FileMode) (durable.File, error) {
	f := &file{mount: m, name: name}
	err := m.read(name, func(n *node) { f.node = n })
	if flag&os.O_CREATE != 0 && (err != nil || flag&os.O_EXCL != 0) {
		f.node = new(node)
		err = m.create(name, f.node)
	}
	if err != nil {
		return nil, err
	}
	return f, nil
}

// Stat gives the size and the type.
func (m *Mount) Stat(name string) (found fs.FileInfo, err error) {
	err = m.read(name, func(n *node) { found = n.info() })
	return found, err
}

// Lstat is Stat, since there are no links.
func (m *Mount) Lstat(name string) (fs.FileInfo, error) { return m.Stat(name) }

// Names lists a directory.
func (m *Mount) Names(dir string) (names []string, err error) {
	err = m.read(dir, func(n *node) { names = slices.Sorted(maps.Keys(n.names)) })
	return names, err
}

// Mkdir makes a directory.
func (m *Mount) Mkdir(name string, _ fs.FileMode) error {
	return m.create(name, &node{names: map[string]*node{}})
}

// Rename moves a file, over any other of the new name.
func (m *Mount) Rename(from, to string) error {
	return m.write(to, func() error {
		source, oldName, _ := m.disk.parent(from)
		target, newName, err := m.disk.parent(to)
		if source == nil || source.names[oldName] == nil {
			return &fs.PathError{Op: "rename", Path: from, Err: syscall.ENOENT}
		} else if err != nil {
			return err
		}
		if replaced := target.names[newName]; replaced != nil {
			m.disk.resize(len(replaced.data), 0)
		}
		target.link(newName, source.names[oldName], false)
		if source != target {
			target.undo = nil // a journal never lets a moved file vanish from both directories
		}
		source.link(oldName, nil, source == target)
		return nil
	})
}

// Remove deletes a file or a directory.
func (m *Mount) Remove(name string) error {
	if _, err := m.Stat(name); err != nil {
		return err
	}
	return m.write(name, func() error {
		dir, base, err := m.disk.parent(name)
		if err == nil && dir.names[base] != nil {
			m.disk.resize(len(dir.names[base].data), 0)
			dir.link(base, nil, false)
		}
		return err
	})
}

// RemoveAll is Remove, with no error for what is not there.
func (m *Mount) RemoveAll(name string) error {
	if err := m.Remove(name); !os.IsNotExist(err) {
		return err
	}
	return nil
}

// Truncate shortens a file.
func (m *Mount) Truncate(name string, size int64) error {
	return m.write(name, func() error {
		if n := m.disk.find(name); n != nil && size < int64(len(n.data)) {
			m.disk.resize(len(n.data), int(size))
			n.data = slices.Clip(n.data[:size])
		}
		return nil
	})
}

type file struct {
	mount  *Mount
	name   string
	node   *node
	offset int64
}

func (f *file) Write(p []byte) (n int, err error) {
	err = f.mount.write(f.name, func() error {
		size := len(f.node.data)
		if !f.mount.disk.resize(size, size+len(p)) {
			n = min(len(p), -size&(BlockSize-1)) // what fits into the last block
			err = &fs.PathError{Op: "write", Path: f.name, Err: syscall.ENOSPC}
		} else {
			n = len(p)
		}
		f.node.data = append(f.node.data, p[:n]...)
		return err
	})
	return n, err
}

func (f *file) Sync() error {
	return f.mount.write(f.name, func() error {
		f.node.synced, f.node.undo = f.node.data, nil
		return nil
	})
}

func (f *file) ReadAt(p []byte, offset int64) (int, error) {
	f.mount.disk.mu.Lock()
	defer f.mount.disk.mu.Unlock()
	return bytes.NewReader(f.node.data).ReadAt(p, offset)
}

func (f *file) Read(p []byte) (int, error) {
	n, err := f.ReadAt(p, f.offset)
	if f.offset += int64(n); n > 0 && errors.Is(err, io.EOF) {
		err = nil
	}
	return n, err
}

func (f *file) Stat() (fs.FileInfo, error) {
	f.mount.disk.mu.Lock()
	defer f.mount.disk.mu.Unlock()
	return f.node.info(), nil
}

func (*file) Close() error { return nil }

type info struct {
	size int64
	mode fs.FileMode
}

func (n *node) info() info {
	if n.names != nil {
		return info{mode: fs.ModeDir}
	}
	return info{size: int64(len(n.data))}
}

func (info) Name() string        { return "" }
func (i info) Size() int64       { return i.size }
func (i info) Mode() fs.FileMode { return i.mode }
func (info) ModTime() time.Time  { return time.Time{} }
func (i info) IsDir() bool       { return i.mode.IsDir() }
func (info) Sys() any            { return nil }
