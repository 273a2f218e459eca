// Package disktest is a disk in memory that can fill up, fail or lose power at
// any write.
//
// It promises only what POSIX does. A file's content lasts once the file has been
// synced, and a name once its directory has. Of the changes to a directory since
// then, a power cut keeps the first few.
package disktest

import (
	"io/fs"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"sync"
	"syscall"
)

// BlockSize is the unit in which files take up space.
const BlockSize = 4096

// Fault is what happens to a write.
type Fault int

// The faults.
const (
	None Fault = iota
	// IOError fails the write with EIO.
	IOError
	// Crash ends the process before the write: its Mount does nothing more.
	Crash
)

// Disk is the storage, which outlasts the processes that use it.
type Disk struct {
	// Inject, if set, is asked before each write.
	Inject func() Fault

	mu       sync.Mutex
	root     *node
	full     bool
	free     int // blocks, while full is set
	failures int
}

// node is a file, or a directory if it has names.
type node struct {
	data, synced []byte
	names        map[string]*node
	// undo holds what each name was before a change that is not yet synced.
	undo []link
}

type link struct {
	name string
	node *node
	// joined says that this change and the one before it are one rename.
	joined bool
}

// New returns an empty disk.
func New() *Disk { return &Disk{root: &node{names: map[string]*node{}}} }

// SetFull takes all free space away, or gives it back. What is deleted from a
// full disk can be used again.
func (d *Disk) SetFull(full bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.full, d.free = full, 0
}

// Failures counts the writes that have failed so far.
func (d *Disk) Failures() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.failures
}

// CutPower loses a random part of what has not been synced.
func (d *Disk) CutPower(random *rand.Rand) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.root.cut(random)
}

func (n *node) cut(random *rand.Rand) {
	if n.names == nil {
		if !slices.Equal(n.data, n.synced) {
			n.data = survivor(n.synced, n.data, random)
		}
		n.synced = n.data
		return
	}
	if len(n.undo) > 0 {
		kept := random.IntN(len(n.undo) + 1)
		if kept < len(n.undo) && n.undo[kept].joined {
			kept--
		}
		for _, was := range slices.Backward(n.undo[kept:]) {
			n.set(was.name, was.node)
		}
		n.undo = nil
	}
	for _, name := range slices.Sorted(maps.Keys(n.names)) {
		n.names[name].cut(random)
	}
}

// survivor returns the synced content, the written one, or something between them.
func survivor(synced, written []byte, random *rand.Rand) []byte {
	if len(written) > len(synced) && random.IntN(2) == 0 {
		return slices.Clip(written[:len(synced)+random.IntN(len(written)-len(synced))])
	} else if random.IntN(2) == 0 {
		return slices.Clip(synced)
	}
	return written
}

func (n *node) set(name string, child *node) {
	if child == nil {
		delete(n.names, name)
	} else {
		n.names[name] = child
	}
}

// link points a name at child, or removes it if child is nil.
func (n *node) link(name string, child *node, joined bool) {
	n.undo = append(n.undo, link{name, n.names[name], joined})
	n.set(name, child)
}

func (d *Disk) find(name string) *node {
	n := d.root
	for element := range strings.SplitSeq(name, "/") {
		if element != "" && n != nil {
			n = n.names[element]
		}
	}
	return n
}

// parent returns the directory that a path is in, and its name there.
func (d *Disk) parent(name string) (*node, string, error) {
	dir, base := path.Split(name)
	if n := d.find(dir); n != nil && n.names != nil {
		return n, base, nil
	}
	return nil, "", &fs.PathError{Op: "open", Path: name, Err: syscall.ENOENT}
}

// resize accounts for a file that changes its size, and reports whether there is room.
func (d *Disk) resize(from, to int) bool {
	grown := (to+BlockSize-1)/BlockSize - (from+BlockSize-1)/BlockSize
	if d.full && grown > d.free {
		d.failures++
		return false
	}
	d.free -= grown
	return true
}
