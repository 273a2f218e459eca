// Package selfupdate lets the agent replace itself.
//
// The installed binary is never written. A new one goes into a slot in the
// state directory, and at each start the installed binary decides what runs:
//
//	staged ─► on trial ─┬─► current      healthy for trial-settle
//	                    └─► removed      crashed, hung, or out of attempts or time
//	current ────────────────► removed    damaged, never ready, or the image is newer
//
// So a new binary is always supervised by code that is known to work.
package selfupdate

import (
	"crypto/sha256"
	"errors"
	"os"
	"path/filepath"
	"strings"

	"sm-agent/fsstate"
	"sm-agent/internal/durable"
	"sm-agent/internal/jsonx"
)

const (
	stateNote = "slots"
	slotsDir  = "slots"
)

// slot is a binary in the slots directory. The zero value means no binary.
type slot struct {
	version, sha256 string
	// starts counts attempts: of a trial, or since the binary was last ready.
	starts int64
}

// state is the note that all agent binaries on a device share. The installed binary
// reads it for the life of the device, so its fields can never change.
type state struct {
	// base is the installed version under which the slots were made.
	base           string
	current, trial slot
	// links are the fronts that the trial must connect.
	links []string
	// operation is the one that started the last trial, and rollbackReason is why its binary was not kept.
	operation      int64
	rollbackReason string
}

func parseState(note []byte) state {
	root := jsonx.Root(note)
	read := func(key string) slot {
		o := root.Object(key)
		s := slot{version: o.String("version"), sha256: o.String("sha256"), starts: o.Int("starts")}
		if len(s.sha256) != 2*sha256.Size || strings.Trim(s.sha256, "0123456789abcdef") != "" {
			return slot{} // it becomes a file name
		}
		return s
	}
	return state{
		base: root.String("base"), current: read("current"), trial: read("trial"),
		links: root.Strings("links"), operation: root.Int("operation"), rollbackReason: root.String("refusal"),
	}
}

func (s *state) save(store *fsstate.Store) error {
	return store.SaveNote(stateNote, jsonx.Marshal(func(w *jsonx.Writer) {
		write := func(key string, s slot) {
			if s.exists() {
				w.BeginObject(key)
				w.String("version", s.version)
				w.String("sha256", s.sha256)
				w.OptInt("starts", s.starts)
				w.EndObject()
			}
		}
		w.String("base", s.base)
		write("current", s.current)
		write("trial", s.trial)
		w.Strings("links", s.links)
		w.OptInt("operation", s.operation)
		w.OptString("refusal", s.rollbackReason)
	}))
}

// removeUnusedSlots removes the binaries that the state does not name.
func (s *state) removeUnusedSlots(store *fsstate.Store) {
	dir := store.Dir(slotsDir)
	entries, _ := os.ReadDir(dir) // there may be none yet
	for _, entry := range entries {
		if name := entry.Name(); name != s.current.sha256 && name != s.trial.sha256 {
			_ = os.RemoveAll(filepath.Join(dir, name)) // the next start tries again
		}
	}
}

func (s slot) exists() bool { return s.sha256 != "" }

// path ends in the agent's name, which is what ps and pidof show.
func (s slot) path(store *fsstate.Store) string {
	return filepath.Join(store.Dir(slotsDir), s.sha256, "sm-agent")
}

// check reads the whole binary, since flash can decay and a bad page may hold
// code that runs only later.
func (s slot) check(store *fsstate.Store) error {
	sum, err := durable.SHA256(s.path(store))
	if err == nil && sum != s.sha256 {
		err = errors.New("its checksum has changed")
	}
	return err
}
