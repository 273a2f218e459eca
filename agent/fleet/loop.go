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
	"sm-agent/proto"
	"sm-agent/proto/ddi"
)

const (
	// refusedPause is the least pause of a device that a server does not let in.
	refusedPause = 15 * time.Second
	// freeRushes is how many polls may follow each other at once, and bring no work.
	freeRushes = 8
	// leastHold is how far a long poll is shortened, for a network that cuts quiet connections.
	leastHold = 20 * time.Second
)

var errStirred = errors.New("there is something else to do")

// talk is what only the goroutine that talks to the servers uses.
type talk struct {
	*front

	connections web.Pool

	server *url.URL
	turn   int // the place of server among the servers
	up     bool
	fault  string // the last that was logged

	base ddi.Base
	// etag is that of base, if the server holds polls, which it does for up to offered.
	etag          string
	offered, hold time.Duration
	due           time.Time // of the next poll
	rushes        int
	slowing       backoff.Backoff

	introduced bool // whether this run has sent its attributes
	// undecided says that a cancellation waits for its operation's end.
	undecided bool
	// closed is the last result that the server has taken. The engine takes a moment to log it.
	closed *result
	// postponed is the last that was said of an action that the server holds back.
	postponed string
}

// run goes from server to server while they fail, and pauses when all have.
func (t *talk) run(ctx context.Context) {
	pauses := backoff.Backoff{First: time.Second, Max: t.settings.MaxBackoff}
	defer t.connections.Close()
	woken := t.host.Woken()
	for failed := 0; ctx.Err() == nil; {
		select {
		case <-woken: // whatever has ended the rest
			woken = t.host.Woken()
			t.lookAgain()
		default:
		}
		servers, err := t.discover(ctx)
		if err == nil {
			t.server, err = servers[t.turn%len(servers)], t.makeToken()
		}
		reached := false
		if err == nil {
			reached, err = t.round(ctx, woken)
		}
		if err == nil {
			failed, t.fault = 0, ""
			pauses.Reset()
			t.rest(ctx, time.Until(t.due), woken, t.stirred)
			continue
		} else if ctx.Err() != nil {
			return
		}

		t.lookAgain()
		if !answered(err, http.StatusTooManyRequests) { // a fleet's load is not to be moved about
			t.turn++
		}
		if failed++; failed < len(servers) && !overloaded(err) {
			logx.Debugf("%s: %v; trying the next server", name, err)
			continue
		}
		failed = 0
		t.complain(err, reached || overloaded(err))
		pause := pauses.Next()
		if asked := retryAfter(err); asked > 0 {
			pause = asked + rand.N(asked/5+1)
		} else if answered(err, http.StatusUnauthorized, http.StatusForbidden) {
			pause = max(pause, refusedPause+rand.N(refusedPause))
		}
		most := t.settings.MaxBackoff
		t.rest(ctx, min(pause, most-rand.N(most/10+1)), woken, nil)
	}
}

func (t *talk) rest(ctx context.Context, pause time.Duration, woken, stirred <-chan struct{}) {
	select {
	case <-woken:
	case <-time.After(pause):
	case <-stirred:
	case <-ctx.Done():
	}
}

// lookAgain makes the next round start with a poll that is answered at once, and in full.
func (t *talk) lookAgain() { t.etag, t.due = "", time.Time{} }

// complain says once what is wrong.
func (t *talk) complain(err error, reachable bool) {
	fault := err.Error()
	if answered(err, http.StatusUnauthorized) {
		fault += ": the device " + t.deviceID + " is not enrolled, or its token is wrong"
	} else if answered(err, http.StatusForbidden) {
		fault += ": the device " + t.deviceID + " is waiting for approval, or is blocked"
	}
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err) // which leaves out port numbers that change each time
	}
	switch {
	case t.up && !reachable:
		t.up = false
		t.emit(proto.ConnectionDown, fault)
	case !t.up && t.fault == "": // so that the status has a link that was never up
		t.emit(proto.ConnectionDown, fault+"; trying again until it works")
	case err.Error() != t.fault:
		logx.Warnf("%s: %s; trying again until it works", name, fault)
	}
	t.fault = err.Error()
}

// round polls if it is time, and sends what there is. One step that the server
// keeps failing does not hold up the others.
func (t *talk) round(ctx context.Context, woken <-chan struct{}) (reached bool, err error) {
	select {
	case <-t.stirred: // this round sees to it
	default:
	}
	urgent := t.pending()
	if urgent && (t.undecided || t.awaitsServer()) {
		t.lookAgain()
	}
	var steps []func(context.Context) error
	if !time.Now().Before(t.due) && (!urgent || t.etag == "") {
		changed, err := t.poll(ctx, woken)
		if err != nil {
			return false, err
		} else if changed {
			steps = append(steps, t.act)
		}
	}
	if t.host.OnTrial {
		return true, nil // the engine does not show it the action that is being judged
	}
	for _, step := range append(steps, t.sendSteps, t.sendInventory, t.sendResult, t.sendFailures) {
		failure := step(ctx)
		if overloaded(failure) {
			return true, failure
		}
		err = cmp.Or(err, failure)
	}
	return true, err
}

// poll reports whether there is an answer to act on, and sets the time of the next.
func (t *talk) poll(ctx context.Context, woken <-chan struct{}) (changed bool, err error) {
	r := request{method: http.MethodGet, url: t.at(""), header: http.Header{}}
	if t.settings.ProvisioningToken != "" {
		r.header.Set("X-Provisioning-Token", t.settings.ProvisioningToken)
	}
	if t.etag != "" {
		r.hold = min(t.offered, t.hold)
		r.header.Set("If-None-Match", t.etag)
		r.header.Set("Prefer", "wait="+strconv.Itoa(int(r.hold/time.Second)))
	}
	began := time.Now()
	header, body, err := t.await(ctx, r, woken)
	patient := r.hold > 0 && time.Since(began) >= r.hold/2
	switch {
	case errors.Is(err, errStirred):
		return false, nil
	case r.hold > 0 && answered(err, http.StatusNotModified):
		t.hold = min(t.hold+t.hold/16, t.settings.LongPoll)
		t.schedule(true, patient)
		return false, nil
	case r.hold > 0 && err != nil && !overloaded(err) && time.Since(began) > leastHold:
		// Something on the way may not bear the silence. A plain poll tells.
		t.hold = min(t.hold, max(time.Since(began)*3/4, leastHold))
		t.lookAgain()
		return t.poll(ctx, woken)
	case err != nil:
		return false, err
	}
	base, err := ddi.ParseBase(body)
	if err != nil {
		return false, t.invalidResponse(err)
	}
	if !t.up {
		t.up = true
		t.emit(proto.ConnectionUp, t.server.String())
	}
	seconds, _ := strconv.ParseUint(header.Get("X-Long-Poll"), 10, 31) // 0 if there is no such offer
	if t.offered, t.etag = time.Duration(seconds)*time.Second, ""; min(t.offered, t.hold) >= time.Second {
		t.etag = header.Get("ETag")
	}
	t.wantStock(base.Inventory != "", base.WantsAttributes && !t.base.WantsAttributes)
	// Behind an action that has just been linked there may be another.
	fresh := base.Deployment != t.base.Deployment && base.Deployment != 0 || base.Cancel != t.base.Cancel && base.Cancel != 0
	t.base = base
	t.schedule(t.etag != "" || fresh, patient)
	return true, nil
}

// await makes a poll. One that the server holds gives way to anything else.
func (t *talk) await(ctx context.Context, r request, woken <-chan struct{}) (header http.Header, body []byte, err error) {
	if r.hold == 0 {
		return t.call(ctx, r)
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	ended := make(chan struct{})
	go func() {
		header, body, err = t.call(ctx, r)
		close(ended)
	}()
	select {
	case <-ended:
	case <-t.stirred:
	case <-woken:
		t.lookAgain()
	}
	stop(errStirred)
	<-ended
	return header, body, err
}

// schedule sets the time of the next poll. Whatever a server answers, polls that
// come to nothing follow each other at once only a few times.
func (t *talk) schedule(soon, patient bool) {
	sleep := cmp.Or(t.settings.Poll, t.base.Sleep, 5*time.Minute)
	pause := sleep - sleep/10 + rand.N(sleep/5+1)
	if t.rushes++; patient || !soon {
		t.rushes = 0
	}
	if t.rushes <= freeRushes {
		t.slowing = backoff.Backoff{First: time.Second, Max: sleep}
		if soon {
			pause = 0
		}
	} else {
		pause = t.slowing.Next()
	}
	t.due = time.Now().Add(pause)
}
