package fleet

import (
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"slices"
	"strconv"
	"time"

	"sm-agent/internal/jsonx"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

// identityNote is also read by doctor, which shows its field "clone".
const identityNote = "fleet-identity"

// identity records on which hardware the device's credentials were first used, to notice a copy of the
// state directory. A clone is only reported: the evidence may be wrong, and the device must stay reachable.
type identity struct {
	// owner is a digest of the credentials. With new ones the device is no longer a clone.
	owner    string
	hardware []string
	// moved means that this is other hardware, and duplicate that the server sees two agents at once.
	moved, duplicate bool
}

// clone says why the device seems to share its identity, or returns "".
func (i *identity) clone() string {
	switch {
	case i.duplicate:
		return "another device is polling with the same id and token"
	case i.moved:
		return "its state directory was first used on other hardware"
	}
	return ""
}

func (i *identity) marshal() []byte {
	return jsonx.Marshal(func(w *jsonx.Writer) {
		w.String("owner", i.owner)
		w.Strings("hardware", i.hardware)
		w.OptString("clone", i.clone())
	})
}

// compare takes in the hardware that is there now. One part in common is enough, because parts are replaced, and some appear late.
func (i *identity) compare(owner string, hardware []string) {
	if owner != i.owner {
		*i = identity{owner: owner}
	}
	known := func(id string) bool { return slices.Contains(i.hardware, id) }
	if i.moved = len(i.hardware) > 0 && len(hardware) > 0 && !slices.ContainsFunc(hardware, known); !i.moved {
		const limit = 16 // an id that changes at each boot must not grow the note, or cause a write each time
		i.hardware = append(i.hardware, slices.DeleteFunc(hardware, known)...)
		i.hardware = i.hardware[:min(len(i.hardware), limit)]
	}
}

func digest(s string) string {
	sum := sha256.Sum256([]byte(s))
	return hex.EncodeToString(sum[:8])
}

// checkHardware compares once in each run, and again when the token has changed.
func (s *session) checkHardware() {
	owner := s.authorization
	if s.settings.Token != "" || s.settings.GatewayToken != "" || s.settings.Cert != "" {
		owner += " " + s.deviceID // such a token may be meant for many devices
	}
	if owner = digest(owner); owner == s.identity.owner {
		return
	}
	s.changeIdentity(func(stored jsonx.Object) {
		s.otherRuns.seen = 0
		s.identity = identity{owner: stored.String("owner"), hardware: stored.Strings("hardware")}
		s.identity.compare(owner, hardwareIDs("/", s.settings.HardwareFile))
	})
}

// otherRuns counts the polls that other agents have made with this identity while this one was running.
type otherRuns struct {
	runID   string
	started time.Time
	// seen is how often that has happened, and quiet how many polls have passed since.
	seen, quiet int
}

// note takes a poll's X-Other-Run, which is how many seconds earlier another run made one. It reports
// whether there is a duplicate. Once is not enough, since the last poll of an earlier run may arrive late.
func (r *otherRuns) note(otherRun string, polled time.Time) bool {
	const forgetAfter = 50
	if seconds, err := strconv.ParseUint(otherRun, 10, 31); err == nil && time.Duration(seconds)*time.Second < polled.Sub(r.started) {
		r.seen, r.quiet = r.seen+1, 0
	} else if r.quiet++; r.quiet >= forgetAfter {
		r.seen = 0
	}
	return r.seen > 1
}

func (s *session) checkOtherRuns(header http.Header, polled time.Time) {
	if duplicate := s.otherRuns.note(header.Get("X-Other-Run"), polled); duplicate != s.identity.duplicate {
		s.changeIdentity(func(jsonx.Object) { s.identity.duplicate = duplicate })
	}
}

func (s *session) changeIdentity(change func(stored jsonx.Object)) {
	before, stored := s.identity.clone(), s.host.Store.Note(identityNote)
	change(jsonx.Root(stored))
	if note := s.identity.marshal(); !slices.Equal(note, stored) {
		if err := s.host.Store.SaveNote(identityNote, note); err != nil {
			logx.Warnf("%s: the device's identity could not be stored: %v", name, err)
		}
	}
	if s.identity.clone() == before {
		return
	} else if warning := s.cloneWarning(); warning != "" {
		logx.Warnf("%s: %s", name, warning)
	}
	if s.up {
		s.emitLink(proto.ConnectionUp, s.server.String())
	}
}

func (s *session) cloneWarning() string {
	if why := s.identity.clone(); why != "" {
		return "the device " + s.deviceID + " may be a clone: " + why
	}
	return ""
}
