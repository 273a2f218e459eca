package fleet

import (
	"slices"
	"strconv"
	"strings"

	"sm-agent/proto"
)

// key identifies an action, even if a server reuses its number after its database was restored.
type key struct {
	action  int64
	content string
}

// id returns ACTION:CONTENT. The id of a postponed operation has a third part.
func (k key) id(suffix string) proto.ID {
	return proto.TextID(strconv.FormatInt(k.action, 10) + ":" + k.content + suffix)
}

func keyOf(id proto.ID) (k key, postponed bool) {
	number, rest, _ := strings.Cut(id.Text(), ":")
	k.action, _ = strconv.ParseInt(number, 10, 64) // the front made it
	k.content, _, postponed = strings.Cut(rest, ":")
	return k, postponed
}

// earlierResult returns the result of an action that the agent has closed, or nil. With no content, any matches.
// Submit also detects a repeat, but not one whose files have other URLs.
func (s *session) earlierResult(k key) *proto.Result {
	prefix := k.id("").Text()
	if s.closed != nil && strings.HasPrefix(s.closed.id.Text(), prefix) {
		return &s.closed.Result
	}
	withdrawn := map[proto.ID]bool{}
	for _, seen := range slices.Backward(s.port.Seen(prefix)) {
		if withdrawn[seen.ID] = withdrawn[seen.ID] || seen.Withdrawn; withdrawn[seen.ID] || seen.Status == "" {
			continue
		} else if r := s.host.Engine.Result(seen.Number); r != nil && r.Operation.ID == seen.ID {
			return &r.Result
		} else if seen.Status == proto.Failed {
			return &proto.Result{Status: seen.Status, Reason: "It failed when it was first run, and the reason is no longer kept"}
		}
		return &proto.Result{Status: seen.Status}
	}
	return nil
}
