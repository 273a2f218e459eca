package c8y

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"time"

	"sm-agent/proto"
	"sm-agent/proto/smartrest"
)

const (
	// maxPending bounds the queue. The front asks for the rest when the queue is empty.
	maxPending = 100
	// Nothing is decided until the cloud has sent nothing for quietTime, or for answerQuietTime while answers to a 500 may arrive.
	quietTime, answerQuietTime = 100 * time.Millisecond, 700 * time.Millisecond
	// answerTimeout is how long to wait for the answer to a 500. The cloud sends none if nothing is pending.
	answerTimeout = 5 * time.Second
	// maxAge is how long a received operation counts as pending, because a user can cancel it.
	maxAge = 30 * time.Second
	// repeatWindow is how long after its end an operation may still be received again.
	repeatWindow = 5 * time.Minute
)

// pending mirrors the cloud's queue on s/ds. An operation has no id, so two equal messages may be one operation or two. The front does not guess:
// it drops the repeat, and asks the cloud again when no operation is running. All that the cloud then lists is new.
type pending struct {
	queue []*cloudOperation
	// earlier was the queue when the cloud was asked, in case its answer is lost.
	earlier []*cloudOperation
	// taken are the started operations, which may still be received again. Their time is when they ended, or zero.
	taken []cloudOperation
	// ended are those that left taken when the cloud was last asked.
	ended []cloudOperation
	// vanished has the kind of each operation that was next, and that the cloud no longer lists.
	vanished []proto.Kind
	// askBeforeNext means to ask the cloud before the next start, and askAfterNext before the start after that.
	askBeforeNext, askAfterNext bool
	asked, lastReceived         time.Time
}

type cloudOperation struct {
	*smartrest.Request
	digest string
	at     time.Time
	// orderUnclear means that it was received both before and after another operation.
	orderUnclear bool
	// maybeRepeat means that it may be a late repeat of an operation that has just ended, and not an answer to the last 500.
	maybeRepeat bool
}

// digestOf leaves out types and their order, so that a 528 and the 529 for the same operation agree.
func digestOf(r *smartrest.Request) string {
	lines := []string{string(r.Operation.Kind)}
	for _, g := range r.Operation.Groups {
		for _, m := range g.Modules {
			version, _, _ := strings.Cut(m.Version, "::")
			line := smartrest.Line(m.Name, version, string(m.Action))
			if m.File != nil {
				line += "," + m.File.URL
			}
			lines = append(lines, line)
		}
	}
	slices.Sort(lines)
	sum := sha256.Sum256([]byte(strings.Join(lines, "\n")))
	return fmt.Sprintf("%x", sum[:8])
}

func (p *pending) add(r *smartrest.Request, now time.Time) {
	digest := digestOf(r)
	p.lastReceived = now
	if mayRepeat(p.taken, digest, now) {
		p.askBeforeNext = true
		return
	}
	for _, op := range p.queue {
		if op.digest == digest {
			op.orderUnclear = op.orderUnclear || op != p.queue[len(p.queue)-1]
			if p.askAfterNext = true; r.Typed && !op.Typed {
				op.Request = r
			}
			return
		}
	}
	if len(p.queue) == maxPending {
		p.askAfterNext = true
		return
	}
	maybeRepeat := slices.ContainsFunc(p.ended, func(t cloudOperation) bool { return t.digest == digest && now.Sub(t.at) < maxAge })
	p.queue = append(p.queue, &cloudOperation{Request: r, digest: digest, at: now, maybeRepeat: maybeRepeat})
}

// recentlyTaken reports whether an operation with that digest is running, or has ended so lately that it may still be received.
func (p *pending) recentlyTaken(digest string, now time.Time) bool {
	return mayRepeat(p.taken, digest, now) || mayRepeat(p.ended, digest, now)
}

func mayRepeat(started []cloudOperation, digest string, now time.Time) bool {
	return slices.ContainsFunc(started, func(t cloudOperation) bool {
		return t.digest == digest && (t.at.IsZero() || now.Sub(t.at) < repeatWindow)
	})
}

// ask is called as 500 is sent.
func (p *pending) ask(now time.Time) {
	if len(p.queue) == 1 && p.queue[0].maybeRepeat {
		p.earlier = nil // no answer will mean that it was a repeat
	} else if len(p.queue) > 0 {
		p.earlier = p.queue
	}
	p.ended = slices.DeleteFunc(slices.Clone(p.taken), func(t cloudOperation) bool { return t.at.IsZero() })
	p.taken = slices.DeleteFunc(p.taken, func(t cloudOperation) bool { return !t.at.IsZero() })
	p.queue, p.askBeforeNext, p.askAfterNext, p.asked = nil, false, false, now
}

// quietWait returns how long to wait for more messages from the cloud.
func (p *pending) quietWait(now time.Time) time.Duration {
	if now.Sub(p.asked) < maxAge && (p.askBeforeNext || p.askAfterNext) {
		return answerQuietTime - now.Sub(p.lastReceived)
	} else if len(p.queue) == 0 {
		return quietTime - now.Sub(p.lastReceived)
	}
	// The first message may be a new operation, which has overtaken the answer with the older ones.
	return max(quietTime-now.Sub(p.lastReceived), answerQuietTime-now.Sub(p.asked))
}

// next is called when no operation is running. It returns one to start, or that the cloud must be
// asked, or a time to wait. All three are zero if there is nothing to do.
func (p *pending) next(now time.Time) (start *cloudOperation, ask bool, wait time.Duration) {
	if wait := p.quietWait(now); wait > 0 {
		return nil, false, wait
	} else if p.askBeforeNext {
		return nil, true, 0
	}
	if len(p.queue) == 0 && len(p.earlier) > 0 {
		if wait := answerTimeout - now.Sub(p.asked); wait > 0 {
			return nil, false, wait
		}
		p.queue = slices.DeleteFunc(slices.Clone(p.earlier), func(op *cloudOperation) bool { return now.Sub(op.at) > maxAge })
	}
	confirmed := slices.DeleteFunc(slices.Clone(p.earlier), func(op *cloudOperation) bool { return op.maybeRepeat })
	for _, kind := range [...]proto.Kind{proto.KindUpdate, proto.KindRestart} {
		if was := oldest(confirmed, kind); was != "" && !slices.ContainsFunc(p.queue, func(op *cloudOperation) bool { return op.digest == was }) {
			p.vanished = append(p.vanished, kind)
		}
	}
	// An operation whose order is unclear is the oldest only if the cloud lists it first a second time.
	if len(p.queue) > 0 && p.queue[0].orderUnclear && (len(p.earlier) == 0 || p.earlier[0].digest != p.queue[0].digest) {
		return nil, true, 0
	}
	if p.earlier = nil; len(p.queue) == 0 {
		return nil, false, 0
	} else if p.queue[0].maybeRepeat || now.Sub(p.queue[0].at) > maxAge {
		return nil, true, 0
	}
	start, p.queue = p.queue[0], p.queue[1:]
	p.askBeforeNext, p.askAfterNext = p.askAfterNext, false
	p.take(start.digest)
	return start, false, 0
}

// take marks an operation as running.
func (p *pending) take(digest string) *cloudOperation {
	i := slices.IndexFunc(p.taken, func(t cloudOperation) bool { return t.digest == digest })
	if i < 0 {
		p.taken = append(p.taken[max(len(p.taken)+1-maxPending, 0):], cloudOperation{digest: digest})
		i = len(p.taken) - 1
	}
	p.taken[i].at = time.Time{}
	return &p.taken[i]
}

func (p *pending) finish(digest string, now time.Time) { p.take(digest).at = now }

// oldest returns the digest of the first operation of a kind, or "".
func oldest(queue []*cloudOperation, kind proto.Kind) string {
	for _, op := range queue {
		if op.Operation.Kind == kind {
			return op.digest
		}
	}
	return ""
}
