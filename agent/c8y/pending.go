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
	// maxPending bounds the queue. The rest are asked for when it has been worked off.
	maxPending = 100
	// The cloud must have been quiet for settle before anything is decided, and
	// for longer while answers to several 500s may be on their way.
	settle, settleAnswers = 100 * time.Millisecond, 700 * time.Millisecond
	// silence is how long an answer is waited for. With nothing pending there is none.
	silence = 5 * time.Second
	// fresh is how long the cloud's word is trusted: a user can cancel what is pending.
	fresh = 30 * time.Second
	// echo is how long after its end an operation may still be heard of.
	echo = 5 * time.Minute
)

// pending mirrors the cloud's queue. An operation has no id, so one that is
// heard twice may be one listed twice or two that are the same. It is never
// guessed which: the repeat is dropped, and the cloud is asked again at a moment
// when nothing is in flight, so that all it then lists is new.
type pending struct {
	queue []*heard
	// earlier was the queue when the cloud was asked, in case its answer is lost.
	earlier []*heard
	// taken are those that were started and may still be heard of. The time is of their end.
	taken []heard
	// ended are those that left taken when the cloud was last asked.
	ended []heard
	// vanished has the kind of each that was to be next, and that the cloud no longer lists.
	vanished []proto.Kind
	// With doubt the cloud is asked before the next start, and with doubtNext before the one after.
	doubt, doubtNext bool
	asked, lastHeard time.Time
}

type heard struct {
	*smartrest.Request
	digest string
	at     time.Time
	// straddles says that it was heard both before and after another.
	straddles bool
	// echoes says that it may be a late repeat of one that has just ended, and not the answer to the last 500.
	echoes bool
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

func (p *pending) hear(r *smartrest.Request, now time.Time) {
	digest := digestOf(r)
	p.lastHeard = now
	for i := range p.taken {
		if t := &p.taken[i]; t.digest == digest && (t.at.IsZero() || now.Sub(t.at) < echo) {
			p.doubt = true
			return
		}
	}
	for _, h := range p.queue {
		if h.digest == digest {
			h.straddles = h.straddles || h != p.queue[len(p.queue)-1]
			if p.doubtNext = true; r.Typed && !h.Typed {
				h.Request = r
			}
			return
		}
	}
	if len(p.queue) == maxPending {
		p.doubtNext = true
		return
	}
	echoes := slices.ContainsFunc(p.ended, func(t heard) bool { return t.digest == digest && now.Sub(t.at) < fresh })
	p.queue = append(p.queue, &heard{Request: r, digest: digest, at: now, echoes: echoes})
}

// ask is called as 500 is sent.
func (p *pending) ask(now time.Time) {
	if len(p.queue) == 1 && p.queue[0].echoes {
		p.earlier = nil // silence will mean that it was a repeat
	} else if len(p.queue) > 0 {
		p.earlier = p.queue
	}
	p.ended = slices.DeleteFunc(slices.Clone(p.taken), func(t heard) bool { return t.at.IsZero() })
	p.taken = slices.DeleteFunc(p.taken, func(t heard) bool { return !t.at.IsZero() })
	p.queue, p.doubt, p.doubtNext, p.asked = nil, false, false, now
}

// unsettled returns how long the cloud may still be speaking.
func (p *pending) unsettled(now time.Time) time.Duration {
	if now.Sub(p.asked) < fresh && (p.doubt || p.doubtNext) {
		return settleAnswers - now.Sub(p.lastHeard)
	} else if len(p.queue) == 0 {
		return settle - now.Sub(p.lastHeard)
	}
	// What is heard first may be a new operation, ahead of the answer with the older ones.
	return max(settle-now.Sub(p.lastHeard), settleAnswers-now.Sub(p.asked))
}

// next is for when no operation is in flight. It says to start one, to ask the
// cloud, or to look again after a while; or nothing.
func (p *pending) next(now time.Time) (start *heard, ask bool, wait time.Duration) {
	if wait := p.unsettled(now); wait > 0 {
		return nil, false, wait
	} else if p.doubt {
		return nil, true, 0
	}
	if len(p.queue) == 0 && len(p.earlier) > 0 {
		if wait := silence - now.Sub(p.asked); wait > 0 {
			return nil, false, wait
		}
		p.queue = slices.DeleteFunc(slices.Clone(p.earlier), func(h *heard) bool { return now.Sub(h.at) > fresh })
	}
	believed := slices.DeleteFunc(slices.Clone(p.earlier), func(h *heard) bool { return h.echoes })
	for _, kind := range [...]proto.Kind{proto.KindUpdate, proto.KindRestart} {
		if was := oldest(believed, kind); was != "" && !slices.ContainsFunc(p.queue, func(h *heard) bool { return h.digest == was }) {
			p.vanished = append(p.vanished, kind)
		}
	}
	// One that is heard before others, and again, is the oldest only if the cloud puts it first once more.
	if len(p.queue) > 0 && p.queue[0].straddles && (len(p.earlier) == 0 || p.earlier[0].digest != p.queue[0].digest) {
		return nil, true, 0
	}
	if p.earlier = nil; len(p.queue) == 0 {
		return nil, false, 0
	} else if p.queue[0].echoes || now.Sub(p.queue[0].at) > fresh {
		return nil, true, 0
	}
	start, p.queue = p.queue[0], p.queue[1:]
	p.doubt, p.doubtNext = p.doubtNext, false
	p.take(start.digest)
	return start, false, 0
}

// take notes an operation as in flight.
func (p *pending) take(digest string) *heard {
	i := slices.IndexFunc(p.taken, func(t heard) bool { return t.digest == digest })
	if i < 0 {
		p.taken = append(p.taken[max(len(p.taken)+1-maxPending, 0):], heard{digest: digest})
		i = len(p.taken) - 1
	}
	p.taken[i].at = time.Time{}
	return &p.taken[i]
}

func (p *pending) finish(digest string, now time.Time) { p.take(digest).at = now }

// oldest returns the digest of the first operation of a kind, or "".
func oldest(queue []*heard, kind proto.Kind) string {
	for _, h := range queue {
		if h.Operation.Kind == kind {
			return h.digest
		}
	}
	return ""
}
