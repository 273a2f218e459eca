package fsstate

import (
	"strings"

	"sm-agent/proto"
)

// An older agent ignores what it does not know, and so could misread a record. The
// first release takes any kind for an update, and ignores the schedule of a restart.
// Such a record is marked with a level, where every older release will notice:
//
//   - An unfinished one has it before its phase. An unknown phase fails as interrupted.
//   - A success has it before its front. A record of an unknown front stays stored.
//
// A release that gives records a new meaning adds a level, and reads all up to its own.
const level2 = "2:"

// marked returns the front and the phase as they are stored.
func (r *Record) marked() (front, phase string) {
	op := &r.Operation
	switch {
	case op.Kind == proto.KindList, op.Kind == proto.KindUpdate, op.Kind == proto.KindSync:
	case op.Kind == proto.KindRestart && op.Schedule.Timetable == nil && !op.Schedule.Trigger && op.Schedule.TTL == 0:
	case r.Phase != Done:
		return r.Front, level2 + string(r.Phase)
	case r.Result.Status != proto.Failed:
		return level2 + r.Front, string(r.Phase)
	}
	return r.Front, string(r.Phase)
}

func unmark(s string) string { return strings.TrimPrefix(s, level2) }
