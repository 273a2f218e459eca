package ddi

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// maxHold is below the minute after which most proxies drop a quiet connection.
const maxHold = 50 * time.Second

// polls has the parts of an answer that are the same for all.
type polls struct {
	sleep    string
	hold     time.Duration
	longPoll []string
}

func newPolls(interval time.Duration) polls {
	// SWUpdate needs less than a day, and reads zero as 45 seconds.
	interval = min(max(interval, time.Second), 24*time.Hour-time.Second).Truncate(time.Second)
	hold := min(interval, maxHold)
	return polls{time.Time{}.Add(interval).Format(time.TimeOnly), hold, []string{fmt.Sprint(hold.Seconds())}}
}

// answer is what differs between two polls of a unit.
type answer struct {
	wantsAttributes, cancel bool
	action                  int64
}

func answerFor(u *unit, r *http.Request) answer {
	// The agent's attributes decide its artifact, and who keeps its schedule. Another client may never send any.
	if !u.described && !u.cancel && strings.HasPrefix(r.UserAgent(), "sm-agent") {
		return answer{wantsAttributes: true}
	}
	return answer{!u.described, u.cancel, u.action}
}

func (p *polls) etag(a answer) string {
	return `"` + p.sleep + "-" + strconv.FormatInt(a.action, 10) +
		strconv.FormatBool(a.cancel)[:1] + strconv.FormatBool(a.wantsAttributes)[:1] + `"`
}

// body is written by hand, since idle polls are nearly all of a server's requests.
func (p *polls) body(a answer, base string) string {
	var more string
	if a.wantsAttributes {
		more = `,"configData":{"href":"` + base + `/configData"}`
	}
	if a.action != 0 {
		name := "deploymentBase"
		if a.cancel {
			name = "cancelAction"
		}
		more += `,"` + name + `":{"href":"` + base + "/" + name + "/" + strconv.FormatInt(a.action, 10) + `"}`
	}
	return `{"config":{"polling":{"sleep":"` + p.sleep + `"}},"_links":{"inventory":{"href":"` + base + `/inventory"},` +
		`"runFailure":{"href":"` + base + `/runFailure"}` + more + "}}"
}

// preferredWait reads the wait of a Prefer header (RFC 7240), up to a limit.
func preferredWait(prefer string, limit time.Duration) time.Duration {
	for preference := range strings.SplitSeq(prefer, ",") {
		preference, _, _ = strings.Cut(preference, ";")
		if name, value, _ := strings.Cut(preference, "="); strings.EqualFold(strings.TrimSpace(name), "wait") {
			seconds, _ := strconv.ParseUint(strings.Trim(value, "\t \""), 10, 31) // 0 if it is no number, the most if it is too large
			return min(time.Duration(seconds)*time.Second, limit)
		}
	}
	return 0
}

var (
	jsonType = []string{"application/json"}
	noStore  = []string{"no-store"}
)

func (h *Handler) poll(w http.ResponseWriter, r *http.Request, a address) error {
	h.pollCount.Inc()
	u, err := h.identify(r, a, true)
	if err != nil {
		return err
	}
	h.noteRun(w, r, u)
	// A proxy that compresses makes the tag weak, so it is looked for within the header.
	has := func(u *unit) bool {
		known := r.Header.Get("If-None-Match")
		return known != "" && strings.Contains(known, h.polls.etag(answerFor(u, r)))
	}
	room := h.memory.waiting.Load() < h.config.Limits.Held
	unchanged := has(u)
	if wait := preferredWait(r.Header.Get("Prefer"), h.polls.hold); unchanged && wait > 0 {
		if u, room, err = h.hold(r, u, wait, has); err != nil {
			return err
		}
		unchanged = room && has(u) // with no room, a whole answer that offers no long poll sends the device to sleep
	}
	header, told := w.Header(), answerFor(u, r)
	header["Etag"], header["Cache-Control"] = []string{h.polls.etag(told)}, noStore
	if room {
		header["X-Long-Poll"] = h.polls.longPoll
	}
	if unchanged {
		w.WriteHeader(http.StatusNotModified)
		return nil
	}
	header["Content-Type"] = jsonType
	_, _ = io.WriteString(w, h.polls.body(told, h.base(r, a))) // it polls again
	return nil
}
