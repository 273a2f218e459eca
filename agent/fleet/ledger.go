package fleet

import (
	"strconv"
	"strings"

	"sm-agent/fsstate"
	"sm-agent/internal/jsonx"
	"sm-agent/internal/logx"
	"sm-agent/internal/text"
	"sm-agent/proto"
)

const (
	ledgerNote = "fleet-actions"
	maxLedger  = 64
	maxReason  = 256
)

// key tells an action from any other, even from one that has its number after
// the server's database was restored.
type key struct {
	action  int64
	content string
}

// id is ACTION:CONTENT. That of a postponed operation has a third part.
func (k key) id(suffix string) proto.ID {
	return proto.TextID(strconv.FormatInt(k.action, 10) + ":" + k.content + suffix)
}

func keyOf(id proto.ID) (k key, postponed bool) {
	number, rest, _ := strings.Cut(id.Text(), ":")
	k.action, _ = strconv.ParseInt(number, 10, 64) // the front made it
	k.content, _, postponed = strings.Cut(rest, ":")
	return k, postponed
}

// ledger remembers how the latest actions ended. The engine knows a repeat too,
// but not one whose files have other URLs.
type ledger struct {
	store   *fsstate.Store
	entries []entry
}

type entry struct {
	key
	status proto.Status
	reason string
}

func (e *entry) result() *proto.Result { return &proto.Result{Status: e.status, Reason: e.reason} }

func loadLedger(store *fsstate.Store) *ledger {
	l := &ledger{store: store}
	for o := range jsonx.Root(store.Note(ledgerNote)).Objects("actions") {
		l.entries = append(l.entries, entry{key{o.Int("action"), o.String("content")}, proto.Status(o.String("status")), o.String("reason")})
	}
	return l
}

func (l *ledger) find(k key) *entry {
	for i := range l.entries {
		if l.entries[i].key == k {
			return &l.entries[i]
		}
	}
	return nil
}

// latest returns the last entry for an action's number, or nil.
func (l *ledger) latest(action int64) (found *entry) {
	for i := range l.entries {
		if l.entries[i].action == action {
			found = &l.entries[i]
		}
	}
	return found
}

func (l *ledger) add(k key, r *proto.Result) {
	if l.find(k) != nil {
		return
	}
	l.entries = append(l.entries[max(len(l.entries)+1-maxLedger, 0):], entry{k, r.Status, text.Cut(r.Reason, maxReason)})
	err := l.store.SaveNote(ledgerNote, jsonx.Marshal(func(w *jsonx.Writer) {
		w.BeginArray("actions")
		for _, e := range l.entries {
			w.BeginObject("")
			w.Int("action", e.action)
			w.String("content", e.content)
			w.String("status", string(e.status))
			w.OptString("reason", e.reason)
			w.EndObject()
		}
		w.EndArray()
	}))
	if err != nil {
		logx.Warnf("%s: action %d could not be noted as done: %v", name, k.action, err)
	}
}
