package draft

import (
	"crypto/sha256"
	"encoding/hex"
	"math/rand/v2"
	"strconv"

	"sm-agent/agent/internal/mqtt"
	"sm-agent/fsstate"
	"sm-agent/internal/jsonx"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

const maxArrivals = 64

// arrival is a request as MQTT brought it. The same text may be a retry that is
// meant to run, so with no id, only the packet tells a redelivery from that.
type arrival struct {
	sum    string
	packet uint16
}

func arrivalOf(m *mqtt.Message) arrival {
	sum := sha256.Sum256(m.Payload)
	return arrival{hex.EncodeToString(sum[:6]), m.Packet}
}

// history is the requests of late, kept in a note.
type history struct {
	store *fsstate.Store
	// serial counts the requests that the engine was given.
	serial   int64
	arrivals []arrival // the latest is last
}

func loadHistory(store *fsstate.Store) history {
	note := jsonx.Root(store.Note(name))
	h := history{store: store, serial: note.Int("serial")}
	for o := range note.Objects("arrivals") {
		h.arrivals = append(h.arrivals, arrival{o.String("sum"), uint16(o.Int("packet"))})
	}
	return h
}

// repeats reports whether the broker has sent the request before. A retained one
// comes at each connect. Once the history has dropped anything it cannot show
// that to be new, and an old request must never be run over later ones.
func (h *history) repeats(request arrival, m *mqtt.Message) bool {
	if m.Retained && len(h.arrivals) >= maxArrivals {
		return true
	}
	for _, a := range h.arrivals {
		if m.Retained && a.sum == request.sum || m.Again && a == request {
			return true
		}
	}
	return false
}

// nextID is the engine's id for a new request.
func (h *history) nextID(request arrival) proto.ID {
	if h.serial == 0 {
		// If the note was lost, the engine may still know the ids that it had.
		h.serial = 1 + rand.Int64N(1<<30)
		h.save()
	}
	return idOf(h.serial+1, request)
}

// lastID is that of the last request, if it had the same text as this one.
func (h *history) lastID(request arrival) proto.ID { return idOf(h.serial, request) }

func idOf(serial int64, request arrival) proto.ID {
	return proto.TextID(strconv.FormatInt(serial, 10) + "-" + request.sum)
}

// add notes a request. submitted says that it has used up nextID.
func (h *history) add(request arrival, submitted bool) {
	if submitted {
		h.serial++
	}
	if h.arrivals = append(h.arrivals, request); len(h.arrivals) > maxArrivals {
		h.arrivals = h.arrivals[1:]
	}
	h.save()
}

// forgetSession is for a broker that numbers its packets afresh.
func (h *history) forgetSession() {
	changed := false
	for i := range h.arrivals {
		changed = changed || h.arrivals[i].packet != 0
		h.arrivals[i].packet = 0
	}
	if changed {
		h.save()
	}
}

func (h *history) save() {
	err := h.store.SaveNote(name, jsonx.Marshal(func(w *jsonx.Writer) {
		w.Int("serial", h.serial)
		w.BeginArray("arrivals")
		for _, a := range h.arrivals {
			w.BeginObject("")
			w.String("sum", a.sum)
			w.OptInt("packet", int64(a.packet))
			w.EndObject()
		}
		w.EndArray()
	}))
	if err != nil {
		logx.Warnf("%s: after a restart, the agent will not know a request that the broker sends again: %v", name, err)
	}
}
