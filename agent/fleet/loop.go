package fleet

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"sm-agent/agent/internal/backoff"
	"sm-agent/agent/internal/web"
	"sm-agent/internal/logx"
	"sm-agent/internal/text"
	"sm-agent/proto"
	"sm-agent/proto/ddi"
)

const (
	// refusedPause is the shortest pause after a server has refused the device.
	refusedPause = 15 * time.Second
	// maxFastPolls is how many polls that bring no work may follow each other without a pause.
	maxFastPolls = 8
	// minHold is the shortest long poll, for a network that cuts idle connections.
	minHold = 20 * time.Second
)

var errWake = errors.New("there is something else to do")

// session is the state of the goroutine that makes the requests. No other goroutine uses it.
type session struct {
	*front

	connections web.Pool
	// settingsSum and tlsSum are digests of the files that are in use.
	settingsSum, tlsSum string
	otherRuns           otherRuns
	identity            identity

	server      *url.URL
	serverIndex int // the index of server in servers
	up          bool
	lastError   string // the last error that was logged

	base ddi.Base
	// etag is the ETag of base, if the server offers long polls. offeredHold is its longest, and hold is the agent's.
	etag              string
	offeredHold, hold time.Duration
	due               time.Time // of the next poll
	fastPolls         int
	pollBackoff       backoff.Backoff

	sentAttributes []byte // in this run
	// cancelPending means that a cancellation waits for the end of its operation.
	cancelPending bool
	// closed is the last result that the server has taken. The engine takes a moment to log it.
	closed *result
	// doubtfulRounds counts the failures in a row to send a result that may have been caused by its text.
	doubtfulRounds int
	// lastPostponed identifies the last feedback on a postponed action, so that it is sent only once.
	lastPostponed string
	// sawConfirmation means that the server has asked for one in this run, and lastConfirmed is the last action that got one.
	sawConfirmation bool
	lastConfirmed   int64
}

// run tries each server in turn while they fail, and pauses when all have failed.
func (s *session) run(ctx context.Context) {
	pauses := backoff.Backoff{First: time.Second, Max: s.settings.MaxBackoff}
	defer s.connections.Close()
	woken := s.host.Woken()
	for failed := 0; ctx.Err() == nil; {
		select {
		case <-woken: // even if something else ended the sleep
			woken = s.host.Woken()
			s.pollNow()
		default:
		}
		s.refreshCredentials()
		servers, err := s.discover(ctx)
		if err == nil {
			s.server, err = servers[s.serverIndex%len(servers)], s.makeToken()
		}
		reached := false
		if err == nil {
			s.checkHardware()
			reached, err = s.runOnce(ctx, woken)
		}
		if err == nil {
			failed, s.lastError = 0, ""
			pauses.Reset()
			s.sleep(ctx, time.Until(s.due), woken, s.wake)
			continue
		} else if ctx.Err() != nil {
			return
		}

		s.pollNow()
		if !hasStatus(err, http.StatusTooManyRequests) { // a whole fleet that moved on would overload the next server
			s.serverIndex++
		}
		if failed++; failed < len(servers) && !overloaded(err) {
			logx.Debugf("%s: %v; trying the next server", name, err)
			continue
		}
		failed = 0
		s.logError(err, reached || overloaded(err))
		pause := pauses.Next()
		if asked := retryAfter(err); asked > 0 {
			pause = asked + rand.N(asked/5+1)
		} else if hasStatus(err, http.StatusUnauthorized, http.StatusForbidden) {
			pause = max(pause, refusedPause+rand.N(refusedPause))
		}
		limit := s.settings.MaxBackoff
		s.sleep(ctx, min(pause, limit-rand.N(limit/10+1)), woken, nil)
	}
}

func (s *session) sleep(ctx context.Context, pause time.Duration, woken, wake <-chan struct{}) {
	select {
	case <-woken:
	case <-time.After(pause):
	case <-wake:
	case <-ctx.Done():
	}
}

// pollNow makes the next round start with a plain poll, which is answered at once and in full.
func (s *session) pollNow() { s.etag, s.due = "", time.Time{} }

// emitLink tells the log and the status how the link is.
func (s *session) emitLink(typ proto.EventType, message string) {
	if warning := s.cloneWarning(); warning != "" {
		message += "; " + warning
	}
	s.host.Emit(proto.Event{Type: typ, Front: name, Message: message})
}

// logError reports an error, unless it is the same as the last one.
func (s *session) logError(err error, reachable bool) {
	refusal := s.explainRefusal(err, reachable)
	message := err.Error() + refusal
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err) // the innermost error has no port numbers, which change each time
	}
	switch {
	case s.up && !reachable:
		s.up = false
		s.emitLink(proto.ConnectionDown, message)
	case err.Error() == s.lastError:
	case !s.up && (s.lastError == "" || refusal != ""): // so that the status shows a link that was never up, and what to fix
		s.emitLink(proto.ConnectionDown, message+"; trying again until it works")
	default:
		logx.Warnf("%s: %s; trying again until it works", name, message)
	}
	s.lastError = err.Error()
}

// explainRefusal returns what to add to the error of a server that does not take the device, or "".
func (s *session) explainRefusal(err error, reachable bool) (why string) {
	switch {
	case hasStatus(err, http.StatusUnauthorized):
		why = ": the device " + s.deviceID + " is not enrolled, or its token is wrong"
	case hasStatus(err, http.StatusForbidden):
		why = ": the device " + s.deviceID + " is waiting for approval, or is blocked"
	case !reachable && (unacceptable(err) || hasStatus(err, http.StatusNotFound, http.StatusRequestURITooLong)):
		why = ": it refuses the poll of the device " + text.Quote(s.deviceID) + "; check device-id, fleet-url and fleet-cert"
	default:
		return ""
	}
	if idErr := ddi.CheckDeviceID(s.deviceID); idErr != nil && !reachable {
		why += " (" + idErr.Error() + ")"
	}
	return why
}

// runOnce polls if it is time, and sends what is pending. A step that keeps failing does not block the other steps.
func (s *session) runOnce(ctx context.Context, woken <-chan struct{}) (reached bool, err error) {
	select {
	case <-s.wake: // this round does that work
	default:
	}
	urgent := s.pending() || !s.host.OnTrial && (s.allowedByController() || s.attributesChanged())
	if urgent && (s.cancelPending || s.awaitsServer()) {
		s.pollNow()
	}
	var steps []func(context.Context) error
	if !time.Now().Before(s.due) && (!urgent || s.etag == "") {
		changed, err := s.poll(ctx, woken)
		if err != nil {
			return false, err
		} else if changed {
			steps = append(steps, s.act)
		}
	}
	if s.host.OnTrial {
		return true, nil // during a trial, the engine does not list the action that started it
	}
	for _, step := range append(steps, s.sendConfirmation, s.sendSteps, s.sendInventory, s.sendResult, s.sendFailures, s.sendChangedAttributes) {
		stepErr := step(ctx)
		if overloaded(stepErr) {
			return true, stepErr
		}
		err = cmp.Or(err, stepErr)
	}
	return true, err
}

// poll reports whether there is an answer to act on, and sets the time of the next.
func (s *session) poll(ctx context.Context, woken <-chan struct{}) (changed bool, err error) {
	r := request{method: http.MethodGet, url: s.deviceURL(""), header: http.Header{"X-Run-Id": {s.otherRuns.runID}}}
	if s.settings.ProvisioningToken != "" {
		r.header.Set("X-Provisioning-Token", s.settings.ProvisioningToken)
	}
	if s.etag != "" {
		r.hold = min(s.offeredHold, s.hold)
		r.header.Set("If-None-Match", s.etag)
		r.header.Set("Prefer", "wait="+strconv.Itoa(int(r.hold/time.Second)))
	}
	began := time.Now()
	header, body, err := s.callUntilWake(ctx, r, woken)
	waited := r.hold > 0 && time.Since(began) >= r.hold/2
	switch {
	case errors.Is(err, errWake):
		return false, nil
	case r.hold > 0 && hasStatus(err, http.StatusNotModified):
		s.hold = min(s.hold+s.hold/16, s.settings.LongPoll)
		s.checkOtherRuns(header, began)
		s.schedule(true, waited)
		return false, nil
	case r.hold > 0 && err != nil && !overloaded(err) && time.Since(began) > minHold:
		// A proxy or NAT may cut idle connections. A plain poll shows whether the server is up.
		s.hold = min(s.hold, max(time.Since(began)*3/4, minHold))
		s.pollNow()
		return s.poll(ctx, woken)
	case err != nil:
		return false, err
	}
	base, err := ddi.ParseBase(body)
	if err != nil {
		return false, s.invalidResponse(err)
	}
	if !s.up {
		s.up = true
		s.emitLink(proto.ConnectionUp, s.server.String())
	}
	s.checkOtherRuns(header, began)
	seconds, _ := strconv.ParseUint(header.Get("X-Long-Poll"), 10, 31) // 0 if there is no such offer
	if s.offeredHold, s.etag = time.Duration(seconds)*time.Second, ""; min(s.offeredHold, s.hold) >= time.Second {
		s.etag = header.Get("ETag")
	}
	s.setInventoryWanted(base.Inventory != "", base.WantsAttributes && !s.base.WantsAttributes)
	// Another action may wait behind one that has just been linked.
	newAction := base.Deployment != s.base.Deployment && base.Deployment != 0 || base.Cancel != s.base.Cancel && base.Cancel != 0
	s.base, s.sawConfirmation = base, s.sawConfirmation || base.Confirmation != 0
	s.schedule(s.etag != "" || newAction, waited)
	return true, nil
}

// callUntilWake makes a poll. A long poll is cancelled when there is other work.
func (s *session) callUntilWake(ctx context.Context, r request, woken <-chan struct{}) (header http.Header, body []byte, err error) {
	if r.hold == 0 {
		return s.call(ctx, r)
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	ended := make(chan struct{})
	go func() {
		header, body, err = s.call(ctx, r)
		close(ended)
	}()
	select {
	case <-ended:
	case <-s.wake:
	case <-woken:
		s.pollNow()
	}
	stop(errWake)
	<-ended
	return header, body, err
}

// schedule sets the time of the next poll. Whatever a server answers, only maxFastPolls polls without work are made without a pause.
func (s *session) schedule(soon, waited bool) {
	interval := cmp.Or(s.settings.Poll, s.base.Sleep, 5*time.Minute)
	pause := interval - interval/10 + rand.N(interval/5+1)
	if s.fastPolls++; waited || !soon {
		s.fastPolls = 0
	}
	if s.fastPolls <= maxFastPolls {
		s.pollBackoff = backoff.Backoff{First: time.Second, Max: interval}
		if soon {
			pause = 0
		}
	} else {
		pause = s.pollBackoff.Next()
	}
	s.due = time.Now().Add(pause)
}
