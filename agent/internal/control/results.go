package control

import (
	"bytes"
	"context"
	"io"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"sm-agent/agent"
	"sm-agent/proto"
)

const (
	// smallList is the largest list that a client gets in memory.
	smallList = 64 << 10
	// maxSummaries is how many statuses are kept here for results that the engine
	// does not store: those of repeats, refusals and dry runs.
	maxSummaries = 16
)

// results hands the port's results to the clients that wait for them.
type results struct {
	dir string

	mu        sync.Mutex
	waiters   []*waiter
	summaries []agent.Report
}

// waiter has a copy of a result, so that the engine need not wait for its client.
type waiter struct {
	number int64
	done   chan struct{}
	// These are set when done is closed.
	report agent.Report
	spool  *os.File
}

// addWaiter adds a waiter for an operation. The caller must remove it.
func (r *results) addWaiter(number int64) *waiter {
	r.mu.Lock()
	defer r.mu.Unlock()
	w := &waiter{number: number, done: make(chan struct{})}
	r.waiters = append(r.waiters, w)
	return w
}

func (r *results) removeWaiter(w *waiter) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.waiters = slices.DeleteFunc(r.waiters, func(other *waiter) bool { return other == w })
	if w.spool != nil {
		w.spool.Close()
	}
}

// deliver is an agent.Sender. A result counts as delivered whether or not anyone waits.
func (r *results) deliver(_ context.Context, report *agent.Report) error {
	if report.Result.Status == proto.Executing {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	summary := *report
	summary.Result = proto.Result{Status: report.Result.Status, Reason: report.Result.Reason}
	r.summaries = append(r.summaries[max(len(r.summaries)+1-maxSummaries, 0):], summary)
	r.waiters = slices.DeleteFunc(r.waiters, func(w *waiter) bool {
		if w.number != report.Number {
			return false
		}
		if w.report = *report; report.Result.List != nil {
			w.report.Result.List, w.spool = r.copyList(report.Result.List)
		}
		close(w.done)
		return true
	})
	return nil
}

// copyList puts a long list into a file with no name or, on a full disk, into memory.
func (r *results) copyList(list *proto.List) (*proto.List, *os.File) {
	size := list.Text().Size()
	if size > smallList {
		path := filepath.Join(r.dir, "answer.tmp")
		f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
		_ = os.Remove(path) // also one that a crash has left
		if err == nil {
			if _, err := io.Copy(f, list.Text()); err == nil {
				return proto.NewList(f, size), f
			}
			f.Close()
		}
	}
	text := make([]byte, size)
	if _, err := io.ReadFull(list.Text(), text); err != nil {
		return nil, nil
	}
	return proto.NewList(bytes.NewReader(text), size), nil
}

func (r *results) summary(number int64) *agent.Report {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, summary := range r.summaries {
		if summary.Number == number {
			return &summary
		}
	}
	return nil
}
