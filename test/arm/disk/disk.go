// Package disk is a disk with a volatile write cache, served over NBD, whose
// power can be cut.
package disk

import (
	"slices"
	"sync"
)

// BlockSize is the most that is written whole or not at all.
const BlockSize = 4096

// Disk keeps a write for certain only once a flush has followed it.
type Disk struct {
	mu sync.Mutex
	// seen is what reads return: lasting, with cache laid over it.
	seen, lasting []byte
	cache         []block
	requests      int
	failAt        int // 0 is never
	dead          chan struct{}
}

type block struct {
	offset int
	data   []byte
}

// New returns a disk that holds image.
func New(image []byte) *Disk {
	return &Disk{seen: slices.Clone(image), lasting: slices.Clone(image), dead: make(chan struct{})}
}

// Requests counts the writes and flushes so far.
func (d *Disk) Requests() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.requests
}

// FailAt cuts the power as request n arrives, or the next if that has passed.
// The channel is closed then.
func (d *Disk) FailAt(n int) <-chan struct{} {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failAt = n
	return d.dead
}

// Fail cuts the power. No request is carried out or answered until Restore.
func (d *Disk) Fail() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failLocked()
}

func (d *Disk) failLocked() {
	if d.aliveLocked() {
		close(d.dead)
	}
}

func (d *Disk) aliveLocked() bool {
	select {
	case <-d.dead:
		return false
	default:
		return true
	}
}

// Restore brings the power back. Each block in the cache is kept if survives
// says so, and Restore returns how many were not. Serve must have returned.
func (d *Disk) Restore(survives func() bool) (lost int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	cached := len(d.cache)
	d.cache = slices.DeleteFunc(d.cache, func(block) bool { return !survives() })
	lost = cached - len(d.cache)
	d.drainLocked()
	copy(d.seen, d.lasting)
	d.failAt, d.dead = 0, make(chan struct{})
	return lost
}

func (d *Disk) drainLocked() {
	for _, b := range d.cache {
		copy(d.lasting[b.offset:], b.data)
	}
	d.cache = nil
}

// admitLocked counts a request, and reports whether there is power for it.
func (d *Disk) admitLocked() bool {
	if d.requests++; d.failAt > 0 && d.requests >= d.failAt {
		d.failLocked()
	}
	return d.aliveLocked()
}

func (d *Disk) read(data []byte, offset int) (done bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	copy(data, d.seen[offset:])
	return d.aliveLocked()
}

func (d *Disk) write(data []byte, offset int) (done bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.admitLocked() {
		return false
	}
	copy(d.seen[offset:], data)
	for len(data) > 0 {
		n := min(len(data), BlockSize-offset%BlockSize)
		d.cache = append(d.cache, block{offset, data[:n]})
		data, offset = data[n:], offset+n
	}
	return true
}

func (d *Disk) flush() (done bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.admitLocked() {
		return false
	}
	d.drainLocked()
	return true
}
