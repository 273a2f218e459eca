package download

import (
	"bytes"
	"context"
	"errors"
	"hash"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"sm-agent/internal/durable"
	"sm-agent/internal/logx"
)

// A checkpoint is made after that many bytes or that much time, whichever comes
// first. That is the most that a power cut loses.
const (
	checkpointBytes    = 32 << 20
	checkpointInterval = 30 * time.Second
)

// entry is a file, whole or in part, in a directory of its own with its state.
//
// After a power cut the bytes past the last checkpoint may be anything. After a
// kill they are good, since the kernel still has them. The boot id tells which.
type entry struct {
	dir   string
	data  *os.File
	state state
	// have is the length of the file. All of it has been through crc and hashes.
	have   int64
	crc    uint32
	hashes []hash.Hash

	savedAt time.Time
	saving  chan error // set while a checkpoint is being made
}

// openEntry opens what dir holds of a file, and reads it through the hashes.
func openEntry(ctx context.Context, dir, name, boot string, hashes []hash.Hash, buffer []byte) (*entry, error) {
	s, err := readState(dir)
	if err != nil || s.name != name {
		if err := os.RemoveAll(dir); err != nil {
			return nil, err
		}
		s = state{name: name}
	}
	if err := durable.MkdirAll(dir); err != nil {
		return nil, err
	}
	e := &entry{dir: dir, state: s, hashes: hashes, savedAt: time.Now()}
	if e.data, err = os.OpenFile(e.path(), os.O_RDWR|os.O_CREATE|syscall.O_NOFOLLOW, 0o644); err != nil {
		return nil, err
	}
	// A plugin may drop its privileges, whatever the agent's umask. Some file systems have no modes.
	_ = e.data.Chmod(0o644)
	for range 3 {
		_ = os.Chmod(dir, 0o755)
		dir = filepath.Dir(dir)
	}
	if err := e.load(ctx, boot, buffer); err != nil {
		e.data.Close()
		return nil, err
	}
	return e, nil
}

func (e *entry) path() string { return filepath.Join(e.dir, e.state.name) }

func (e *entry) load(ctx context.Context, boot string, buffer []byte) error {
	length, err := e.data.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	sameBoot := boot != "" && boot == e.state.boot
	e.state.boot = boot
	err = e.readTo(ctx, e.state.synced, buffer)
	if err == nil && e.crc != e.state.crc {
		err = errors.New("it has changed on disk")
	}
	if err == nil && sameBoot && !e.state.complete {
		err = e.readTo(ctx, length, buffer)
	}
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case err != nil:
		logx.Warnf("%s is damaged, and will be fetched again: %v", e.path(), err)
		return e.reset()
	case length > e.have:
		return e.data.Truncate(e.have)
	}
	return nil
}

func (e *entry) readTo(ctx context.Context, end int64, buffer []byte) error {
	for e.have < end && ctx.Err() == nil {
		chunk := buffer[:min(int64(len(buffer)), end-e.have)]
		if _, err := e.data.ReadAt(chunk, e.have); err != nil {
			return err
		}
		e.count(chunk)
	}
	return nil
}

func (e *entry) count(p []byte) {
	e.have, e.crc = e.have+int64(len(p)), crc32.Update(e.crc, crc32.IEEETable, p)
	for _, h := range e.hashes {
		h.Write(p)
	}
}

// holds reports whether the file has p at offset.
func (e *entry) holds(p []byte, offset int64) bool {
	var kept [4096]byte
	for len(p) > 0 {
		n := min(len(p), len(kept))
		if _, err := e.data.ReadAt(kept[:n], offset); err != nil || !bytes.Equal(kept[:n], p[:n]) {
			return false
		}
		p, offset = p[n:], offset+int64(n)
	}
	return true
}

// append adds to the file. If it fails, it can be called again with the same bytes.
func (e *entry) append(p []byte) error {
	_, err := e.data.WriteAt(p, e.have)
	if err == nil {
		e.count(p)
	}
	return err
}

// checkpoint starts a checkpoint if one is due. It runs beside the download, so
// that the link is not idle while slow flash catches up.
func (e *entry) checkpoint() error {
	if e.have-e.state.synced < checkpointBytes && time.Since(e.savedAt) < checkpointInterval {
		return nil
	}
	if err := e.awaitCheckpoint(); err != nil {
		return err
	}
	s, done := e.snapshot(), make(chan error, 1)
	e.saving = done
	go func() { done <- e.store(s) }()
	return nil
}

// save syncs the file, and stores its state.
func (e *entry) save() error {
	if err := e.awaitCheckpoint(); err != nil {
		return err
	}
	return e.store(e.snapshot())
}

// flush calls save if there are new bytes.
func (e *entry) flush() error {
	if e.have == e.state.synced {
		return e.awaitCheckpoint()
	}
	return e.save()
}

func (e *entry) snapshot() state {
	e.state.synced, e.state.crc, e.savedAt = e.have, e.crc, time.Now()
	return e.state
}

func (e *entry) store(s state) error {
	if err := durable.Sync(e.data); err != nil {
		return err
	}
	return s.write(e.dir)
}

// awaitCheckpoint waits for the checkpoint that is being made.
func (e *entry) awaitCheckpoint() (err error) {
	if e.saving != nil {
		err, e.saving = <-e.saving, nil
	}
	return err
}

// reset empties the file. The state must be saved before the next append. Until
// then the state on disk describes bytes that are not there, so load rejects it.
func (e *entry) reset() error {
	_ = e.awaitCheckpoint() // its bytes are being discarded
	e.state = state{name: e.state.name, boot: e.state.boot}
	e.have, e.crc = 0, 0
	for _, h := range e.hashes {
		h.Reset()
	}
	return e.data.Truncate(0)
}

// close keeps the entry for another call, or else removes it.
func (e *entry) close(keep bool) {
	if keep {
		if err := e.flush(); err != nil {
			logx.Warnf("%s cannot be kept: %v", e.path(), err)
			keep = false
		}
	}
	_ = e.awaitCheckpoint() // one is still running only if the entry is being removed
	e.data.Close()
	if !keep {
		remove(e.dir)
	}
}
