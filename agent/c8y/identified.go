package c8y

import (
	"slices"
	"strings"
	"time"

	"sm-agent/agent"
	"sm-agent/internal/logx"
	"sm-agent/proto"
	"sm-agent/proto/smartrest"
)

// idMark stands between the digest and the cloud's id in the id of a request.
const idMark = "-id-"

// identified is the queue of the operations that came with ids. It does not know what has run: the worker's request log does.
//
// Operations wait here, and not in the worker, because a user can cancel one while it is pending. Running one at a
// time also lets the first release, which knows no ids, finish an operation with a status for the oldest executing one.
type identified struct {
	// active means that the cloud sends ids, so the same operations on s/ds are passed over.
	active bool
	queue  []*cloudOperation // oldest first
	// incomplete means that an operation was left out, and that the cloud must be asked for it.
	incomplete          bool
	asked, lastReceived time.Time
}

// requestID starts with the digest, by which the first release recognizes the operation in a 528.
func requestID(op *cloudOperation) proto.ID { return proto.TextID(op.digest + idMark + op.ID) }

// cloudIDIn returns the cloud's id of a request, or "" if it came without one.
func cloudIDIn(id proto.ID) string {
	_, cloudID, _ := strings.Cut(id.Text(), idMark)
	return cloudID
}

func (q *identified) add(op *cloudOperation) {
	if i := slices.IndexFunc(q.queue, func(queued *cloudOperation) bool { return queued.ID == op.ID }); i >= 0 {
		q.queue[i] = op
		return
	}
	place := len(q.queue)
	for place > 0 && op.Created != "" && q.queue[place-1].Created > op.Created {
		place--
	}
	if q.queue = slices.Insert(q.queue, place, op); len(q.queue) > maxPending {
		q.queue, q.incomplete = slices.Delete(q.queue, maxPending, len(q.queue)), true
	}
}

func (q *identified) remove(cloudID string) {
	q.queue = slices.DeleteFunc(q.queue, func(op *cloudOperation) bool { return op.ID == cloudID })
}

// ask is called as 500 is sent. Whatever the cloud does not list again has been cancelled.
func (q *identified) ask(now time.Time) { q.queue, q.incomplete, q.asked = nil, false, now }

// next is like pending.next.
func (q *identified) next(now time.Time) (start *cloudOperation, ask bool, wait time.Duration) {
	if len(q.queue) == 0 && !q.incomplete {
		return nil, false, 0
	}
	// A new operation can overtake the answer to a 500, which has the older ones.
	if wait := max(quietTime-now.Sub(q.lastReceived), answerQuietTime-now.Sub(q.asked)); wait > 0 {
		return nil, false, wait
	} else if len(q.queue) == 0 || now.Sub(q.queue[0].at) > maxAge {
		return nil, true, 0
	}
	start, q.queue = q.queue[0], q.queue[1:]
	return start, false, 0
}

// queues holds the cloud's operations in both forms, and chooses between them.
type queues struct {
	pending    pending
	identified identified
}

func (q *queues) addIdentified(r *smartrest.Request, now time.Time) {
	op := &cloudOperation{Request: r, digest: digestOf(r), at: now}
	q.identified.active, q.identified.lastReceived = true, now
	if q.pending.recentlyTaken(op.digest, now) {
		q.pending.askBeforeNext = true // it may be the one that was started without its id
	} else {
		q.identified.add(op)
	}
}

func (q *queues) ask(now time.Time) {
	q.pending.ask(now)
	q.identified.ask(now)
}

// next is like pending.next.
func (q *queues) next(now time.Time) (start *cloudOperation, ask bool, wait time.Duration) {
	p := &q.pending
	if !q.identified.active {
		return p.next(now)
	}
	// The cloud sends each operation in both forms. If one comes only on s/ds, then a bridge no longer carries the ids.
	if len(p.queue) > 0 && len(q.identified.queue) == 0 && p.lastReceived.Sub(q.identified.lastReceived) > answerTimeout {
		if wait := answerTimeout - now.Sub(p.lastReceived); wait > 0 {
			return nil, false, wait
		}
		q.identified.active, ask = false, true
	}
	if p.queue, p.earlier = nil, nil; ask || p.askBeforeNext {
		return nil, true, 0
	}
	return q.identified.next(now)
}

// resume notes an operation that the worker has yet to finish.
func (q *queues) resume(id proto.ID, useIDs bool) {
	if useIDs && cloudIDIn(id) != "" {
		q.identified.active = true
	} else {
		q.pending.take(digestIn(id))
	}
}

// finish notes that the cloud has the final status of an operation.
func (q *queues) finish(id proto.ID, now time.Time) {
	if cloudID := cloudIDIn(id); cloudID != "" && q.identified.active {
		q.identified.remove(cloudID)
	} else {
		q.pending.finish(digestIn(id), now)
	}
}

func (f *front) handleNotifications(message []byte) {
	for r, err := range smartrest.Notifications(message) {
		if err != nil {
			logx.Warnf("%s: an operation on %s is ignored: %v", name, topicNotifications, err)
		} else if r.Device == f.deviceID { // any other is logged when it comes on s/ds
			f.update(func() { f.addIdentified(r, time.Now()) })
		}
	}
}

// startIdentified submits an operation that may have been seen before, however long ago.
func (c *connection) startIdentified(op *cloudOperation) error {
	op.Operation.ID = requestID(op)
	_, err := c.worker.Submit(agent.Request{Operation: op.Operation, Invalid: op.Invalid, Again: true})
	if err == nil {
		return nil
	}
	result := proto.Failure("The operation was not run now: " + err.Error())
	logx.Errorf("%s: %v: %v", name, &op.Operation, err)
	c.wake.Raise() // for the next operation
	return c.send(smartrest.StatusByID(op.ID, &result))
}
