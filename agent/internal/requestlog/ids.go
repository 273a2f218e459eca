package requestlog

import (
	"strconv"
	"strings"

	"sm-agent/proto"
)

// The fronts and their notes share these ids. They are stored, so their formats cannot change.

// TeID makes the id of a te/ command: PATH or PATH#ROUND. round counts how often the topic has been
// cleared and used again, so that the engine can tell a repeat from a new command. No topic contains a #.
func TeID(path string, round int64) proto.ID {
	if round > 0 {
		path += "#" + strconv.FormatInt(round, 10)
	}
	return proto.TextID(path)
}

// SplitTeID returns the parts of a TeID.
func SplitTeID(id proto.ID) (path string, round int64) {
	path, number, _ := strings.Cut(id.Text(), "#")
	round, _ = strconv.ParseInt(number, 10, 64) // none is 0
	return path, round
}

// FleetID makes the id of a fleet action: ACTION:CONTENT. That of a postponed one has a third part.
func FleetID(action int64, content string) proto.ID {
	return proto.TextID(strconv.FormatInt(action, 10) + ":" + content)
}

// SplitFleetID returns the parts of a FleetID.
func SplitFleetID(id proto.ID) (action int64, content string, postponed bool) {
	number, rest, _ := strings.Cut(id.Text(), ":")
	action, _ = strconv.ParseInt(number, 10, 64) // the front made it
	content, _, postponed = strings.Cut(rest, ":")
	return action, content, postponed
}
