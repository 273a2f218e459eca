package fsstate

import (
	"bytes"
	"cmp"
	"strconv"
	"strings"

	"sm-agent/internal/jsonx"
)

// progressNote holds the checkpoint of a running operation. A note is far smaller
// than the record, which holds the whole request. If one operation has this note,
// which the first release reads, any other has one with its number added.
const progressNote = "progress"

func ownProgressNote(number int64) string { return progressNote + "-" + strconv.FormatInt(number, 10) }

// findCheckpoint returns the note of an operation, or nil, and the name that it has or is to get.
func (s *Store) findCheckpoint(number int64) (name string, note []byte) {
	if note = s.Note(ownProgressNote(number)); note != nil {
		return ownProgressNote(number), note
	}
	if note = s.Note(progressNote); note != nil && jsonx.Root(note).Int("operation") != number {
		return ownProgressNote(number), nil
	}
	return progressNote, note
}

// Checkpoint returns the JSON object that was last saved for a running operation, or nil.
func (s *Store) Checkpoint(number int64) []byte {
	if _, note := s.findCheckpoint(number); note == nil {
		return nil
	} else if checkpoint := readCheckpoint(jsonx.Root(note)); checkpoint != nil {
		return checkpoint
	}
	return []byte("{}")
}

// SaveCheckpoint stores a JSON object for a running operation. A nil one removes it.
func (s *Store) SaveCheckpoint(number int64, checkpoint []byte) error {
	name, _ := s.findCheckpoint(number)
	if checkpoint == nil {
		return s.SaveNote(name, nil)
	}
	return s.SaveNote(name, jsonx.Marshal(func(w *jsonx.Writer) {
		w.Int("operation", number)
		writeCheckpoint(w, checkpoint, 0, "")
	}))
}

// SweepCheckpoints removes the checkpoint of each operation that is not live.
func (s *Store) SweepCheckpoints(live func(number int64) bool) {
	for _, name := range s.numbered(s.path(notesDir)) {
		if strings.HasPrefix(name, progressNote) && !live(jsonx.Root(s.Note(name)).Int("operation")) {
			s.remove(s.path(notesDir, name))
		}
	}
}

// writeCheckpoint also writes its fields done and bootId beside it, where the first
// release has them. That release may be the one to go on after a trial.
func writeCheckpoint(w *jsonx.Writer, checkpoint []byte, done int, bootID string) {
	w.OptRaw("checkpoint", checkpoint)
	fields := jsonx.Root(checkpoint)
	w.OptInt("done", cmp.Or(fields.Int("done"), int64(done)))
	w.OptString("bootId", cmp.Or(fields.String("bootId"), bootID))
}

// readCheckpoint makes a checkpoint of those two fields if the first release wrote them.
func readCheckpoint(o jsonx.Object) []byte {
	if checkpoint := o.Get("checkpoint"); checkpoint.IsObject() {
		return bytes.Clone(checkpoint)
	} else if !o.Has("done") && !o.Has("bootId") {
		return nil
	}
	return jsonx.Marshal(func(w *jsonx.Writer) {
		w.OptRaw("done", o.Get("done"))
		w.OptRaw("bootId", o.Get("bootId"))
	})
}
