package fleet

import (
	"slices"
	"strconv"
	"strings"

	"sm-agent/proto"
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

// earlierResult returns that of the last action that matches and that the agent has closed, or nil.
// Submit would know a repeat too, but not one whose files have other URLs.
func (t *talk) earlierResult(match func(key) bool) *proto.Result {
	matchID := func(id proto.ID) bool { k, _ := keyOf(id); return match(k) }
	if t.closed != nil && matchID(t.closed.id) {
		return &t.closed.Result
	}
	withdrawn := map[proto.ID]bool{}
	for _, s := range slices.Backward(t.port.Seen(matchID)) {
		if withdrawn[s.ID] = withdrawn[s.ID] || s.Withdrawn; withdrawn[s.ID] || s.Status == "" {
			continue
		} else if r := t.host.Engine.Result(s.Number); r != nil && r.Operation.ID == s.ID {
			return &r.Result
		} else if s.Status == proto.Failed {
			return &proto.Result{Status: s.Status, Reason: "It failed when it was first run, and the reason is no longer kept"}
		}
		return &proto.Result{Status: s.Status}
	}
	return nil
}
