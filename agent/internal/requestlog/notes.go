package requestlog

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"strconv"
	"strings"

	"sm-agent/fsstate"
	"sm-agent/internal/jsonx"
	"sm-agent/proto"
)

// The formats in this file are those of the first release, and cannot change.

// TeNote is the Note of the front te, whose ids are PATH or PATH#ROUND.
type TeNote struct{}

func (TeNote) name() string { return "te" }

func teCommand(e Entry) (key string, round int64) {
	path, round := SplitTeID(e.ID)
	sum := sha256.Sum256([]byte(path))
	return hex.EncodeToString(sum[:8]), round
}

// The note has only digests of the paths. A command that the log lacks has no result that could be repeated.
func (TeNote) read(note jsonx.Object, logged []Entry, session int64) (added []Entry) {
	known := map[string]Entry{}
	for _, e := range logged {
		key, _ := teCommand(e)
		known[key], known[string(e.ID)] = e, e
	}
	for o := range note.Objects("commands") {
		if e, ok := known[o.String("key")]; ok {
			path, _ := SplitTeID(e.ID)
			id := TeID(path, o.Int("round"))
			e = cmp.Or(known[string(id)], Entry{ID: id, Number: e.Number}) // a refused round has no result
			if e.Packet, e.Session, e.Withdrawn = uint16(o.Int("packet")), session, o.Bool("cleared"); o.Bool("forgotten") {
				e.Session--
			}
			added = append(added, e)
		}
	}
	return added
}

func (TeNote) write(w *jsonx.Writer, _ jsonx.Object, logged []Entry, session int64) {
	rounds := map[string]int64{}
	for _, e := range logged {
		key, round := teCommand(e)
		rounds[key] = max(rounds[key], round)
	}
	commands := latest(logged, mirroredLines, func(e Entry) string {
		if key, round := teCommand(e); round == rounds[key] {
			return key
		}
		return ""
	})
	// The note has the last 128 and all that are unfinished. Its order is that of the
	// requests, so that a delivery changes nothing in it.
	slices.SortStableFunc(commands, func(a, b Entry) int { return cmp.Compare(a.Number, b.Number) })
	w.BeginArray("commands")
	for i, e := range commands {
		if len(commands)-i > 2*fsstate.MaxRecent && e.Status != "" {
			continue
		}
		key, round := teCommand(e)
		w.BeginObject("")
		w.String("key", key)
		w.OptInt("round", round)
		w.OptInt("packet", packetIn(session, e))
		w.OptBool("cleared", e.Withdrawn)
		w.OptBool("forgotten", e.Withdrawn && e.Session != session)
		w.EndObject()
	}
	w.EndArray()
}

func packetIn(session int64, e Entry) int64 {
	if e.Session != session {
		return 0
	}
	return int64(e.Packet)
}

// DraftNote is the Note of the front draft, whose ids are SERIAL-SUM.
type DraftNote struct{}

func (DraftNote) name() string { return "draft" }

func (DraftNote) read(note jsonx.Object, _ []Entry, session int64) (added []Entry) {
	for o := range note.Objects("arrivals") {
		added = append(added, Entry{ID: proto.TextID("0-" + o.String("sum")), Packet: uint16(o.Int("packet")), Session: session})
	}
	return added
}

func (DraftNote) write(w *jsonx.Writer, old jsonx.Object, logged []Entry, session int64) {
	w.OptInt("serial", old.Int("serial"))
	slices.SortStableFunc(logged, func(a, b Entry) int { return cmp.Compare(a.Number, b.Number) })
	w.BeginArray("arrivals")
	for _, e := range latest(logged, fsstate.MaxRecent, func(e Entry) string { return string(e.ID) + strconv.Itoa(int(e.Packet)) }) {
		_, sum, _ := strings.Cut(e.ID.Text(), "-")
		w.BeginObject("")
		w.String("sum", sum)
		w.OptInt("packet", packetIn(session, e))
		w.EndObject()
	}
	w.EndArray()
}

// FleetNote is the Note of the front fleet, whose ids start with ACTION:CONTENT.
type FleetNote struct{}

func (FleetNote) name() string { return "fleet-actions" }

// A failure that the note lacks is that of an action which was withdrawn, and may be offered again.
func (FleetNote) read(note jsonx.Object, logged []Entry, _ int64) (added []Entry) {
	closed := map[int64]bool{}
	for o := range note.Objects("actions") {
		closed[o.Int("action")] = true
		e := Entry{ID: FleetID(o.Int("action"), o.String("content")), Status: proto.Failed}
		if o.String("status") == string(proto.Successful) {
			e.Status = proto.Successful
		}
		if !slices.ContainsFunc(logged, func(old Entry) bool { return old.ID == e.ID && old.Status != "" }) {
			added = append(added, e)
		}
	}
	for _, e := range logged {
		if action, _, _ := SplitFleetID(e.ID); e.Status == proto.Failed && !e.Withdrawn && !closed[action] {
			e.Withdrawn = true
			added = append(added, e)
		}
	}
	return added
}

func (FleetNote) write(w *jsonx.Writer, old jsonx.Object, logged []Entry, _ int64) {
	reasons := map[int64]string{}
	for o := range old.Objects("actions") {
		reasons[o.Int("action")] = o.String("reason")
	}
	w.BeginArray("actions")
	for _, e := range latest(logged, 2*fsstate.MaxRecent, func(e Entry) string { return string(e.ID) }) {
		if e.Status == "" || e.Withdrawn {
			continue
		}
		action, content, _ := SplitFleetID(e.ID)
		w.BeginObject("")
		w.Int("action", action)
		w.String("content", content)
		if w.String("status", string(e.Status)); e.Status == proto.Failed {
			w.String("reason", cmp.Or(reasons[action], reasonNotKept))
		}
		w.EndObject()
	}
	w.EndArray()
}
