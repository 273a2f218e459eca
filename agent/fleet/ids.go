package fleet

import (
	"slices"
	"strings"

	"sm-agent/agent/internal/requestlog"
	"sm-agent/proto"
)

// key identifies an action, even if a server reuses its number after its database was restored.
type key struct {
	action  int64
	content string
}

// id returns ACTION:CONTENT. The id of a postponed operation has a third part.
func (k key) id(suffix string) proto.ID {
	return requestlog.FleetID(k.action, k.content+suffix)
}

func keyOf(id proto.ID) (k key, postponed bool) {
	k.action, k.content, postponed = requestlog.SplitFleetID(id)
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
		}
		return requestlog.ResultOf(seen.Status)
	}
	return nil
}
