package requestlog

import (
	"bytes"
	"maps"
	"slices"

	"sm-agent/internal/jsonx"
	"sm-agent/internal/logx"
)

// A Note is where the first release keeps what one front has seen. That release is
// the fallback for the life of a device, and would run a request again that its note
// lacks. So the log is mirrored there, and takes in what that release has added.
type Note interface {
	name() string
	// read returns the entries that a note adds to those of the log.
	read(note jsonx.Object, logged []Entry, session int64) []Entry
	// write makes the note anew. old is the one that it replaces.
	write(w *jsonx.Writer, old jsonx.Object, logged []Entry, session int64)
}

// mirroredField marks a note that holds nothing new. The first release drops it when it writes.
const mirroredField = "mirrored"

// mirroredLines is enough for the most that a note holds: 128 commands of te/, with three lines each.
const mirroredLines = 400

type mirror struct {
	Note
	stored []byte
}

// Mirror takes in a front's note, and keeps it up to date from now on. It returns the entries that it has added.
func (l *Log) Mirror(front string, note Note) (added []Entry) {
	m := &mirror{note, l.store.Note(note.name())}
	if root := jsonx.Root(m.stored); !root.Bool(mirroredField) {
		if m.stored != nil { // its packets are of a new session, and any that it has forgotten of the one before
			l.sessions[front]++
			l.remember(Entry{Front: front, Session: l.sessions[front]})
		}
		added = note.read(root, l.newest(front, mirroredLines), l.sessions[front])
		for i := range added {
			added[i].Front = front
			l.remember(added[i])
		}
	}
	if l.mirrors == nil {
		l.mirrors = map[string]*mirror{}
	}
	l.mirrors[front] = m
	return added
}

// UpdateMirrors rewrites each note that is behind, or that the first release wrote.
// A binary on trial leaves that until it has something to add.
func (l *Log) UpdateMirrors() {
	for _, front := range slices.Sorted(maps.Keys(l.mirrors)) {
		if l.mirrors[front].stored != nil {
			l.updateMirror(front)
		}
	}
}

func (l *Log) updateMirror(front string) {
	m := l.mirrors[front]
	if m == nil {
		return
	}
	note := jsonx.Marshal(func(w *jsonx.Writer) {
		w.Bool(mirroredField, true)
		m.write(w, jsonx.Root(m.stored), l.newest(front, mirroredLines), l.sessions[front])
	})
	if bytes.Equal(note, m.stored) {
		return
	}
	var err error
	if !jsonx.Root(m.stored).Bool(mirroredField) {
		err = l.flush() // until then, the note is the only copy of what was learned from it
	}
	if err == nil {
		err = l.store.SaveNote(m.name(), note)
	}
	if err != nil {
		logx.Warnf("%s: after a rollback, the older agent would not know the latest requests: %v", front, err)
		return
	}
	m.stored = note
}

// latest keeps the last entry of each key, in the order of those, and at most limit of them.
func latest(entries []Entry, limit int, key func(Entry) string) (kept []Entry) {
	seen := map[string]bool{}
	for _, e := range slices.Backward(entries) {
		if k := key(e); k != "" && !seen[k] && len(kept) < limit {
			kept, seen[k] = append(kept, e), true
		}
	}
	slices.Reverse(kept)
	return kept
}
