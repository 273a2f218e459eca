package simulation

import (
	"fmt"
	"strconv"
	"time"

	"sm-agent/plugins"
	"sm-agent/proto"
)

var (
	mornings = timetable("00:00-12:00")
	daytime  = timetable("06:00-18:00")
)

func timetable(text string) proto.Timetable {
	t, err := proto.ParseTimetable(text)
	if err != nil {
		panic(err)
	}
	return t
}

const (
	// unknownKind is one that only a later release knows.
	unknownKind proto.Kind = "calibrate"
	// logKind runs beside an install.
	logKind proto.Kind = "log/get"
)

// request is what a requester wants, however often it is sent.
type request struct {
	front *front
	id    proto.ID
	kind  proto.Kind
	// version is its own, so that a plugin's call shows which request it is for.
	version  string
	modules  []module
	critical bool
	schedule proto.Schedule
	// topic is set for a command on one. reusesTopic says that the one before it had the same content.
	topic       *topic
	reusesTopic bool
	// age is how many changes had been requested before it.
	age int
	history
}

type module struct {
	typ, name string
	file      bool
}

func (r *request) String() string {
	return fmt.Sprintf("%s %s from %s %v urgent=%t trigger=%t timetable=%t",
		r.kind, r.id, r.front.name, r.modules, r.urgent(), r.schedule.Trigger, r.schedule.Timetable != nil)
}

func (r *request) changes() bool { return r.kind != proto.KindList && r.kind != logKind }
func (r *request) urgent() bool  { return r.critical || r.schedule.Force }

// operation is made anew for each copy, since the engine may change it.
func (r *request) operation() proto.Operation {
	op := proto.Operation{Kind: r.kind, ID: r.id, Critical: r.critical, Schedule: r.schedule, Prune: r.kind == proto.KindSync}
	for _, m := range r.modules {
		wanted := proto.Module{Name: m.name, Version: r.version, Action: proto.Install}
		if m.file {
			wanted.File = &proto.File{URL: "http://files/" + r.version}
		}
		op.Groups = append(op.Groups, proto.Group{Type: m.typ, Modules: []proto.Module{wanted}})
	}
	return op
}

func (w *world) newRequest(f *front, kind proto.Kind) *request {
	r := &request{front: f, kind: kind, version: strconv.Itoa(len(w.requests)), age: w.changes}
	r.id = proto.ID(r.version)
	w.requests = append(w.requests, r)
	if !r.changes() {
		return r
	}
	w.changes++
	f.sent = append(f.sent, r)
	switch kind {
	case proto.KindUpdate:
		for _, name := range pick(w, []string{"a"}, []string{"b"}, []string{"c"}, []string{"d"}, []string{"a", "e"}, []string{"f", "b", "g"}) {
			r.modules = append(r.modules, module{packages, name, w.oneIn(3)})
		}
		if w.oneIn(40) {
			r.modules[w.random.IntN(len(r.modules))] = module{plugins.AgentName, plugins.AgentName, true}
		}
	case proto.KindSync:
		r.modules = []module{{pick(w, packages, slot), pick(w, "a", "b"), w.oneIn(3)}}
	case unknownKind:
		return r
	}
	switch w.random.IntN(24) {
	case 0, 1:
		r.critical = true
	case 2:
		r.schedule.Force = true
	case 3:
		r.schedule.Trigger = true
	case 4:
		r.schedule.Timetable = daytime
	case 5:
		r.schedule.Timetable, r.schedule.TTL = daytime, time.Minute
	}
	return r
}
