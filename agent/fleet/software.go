package fleet

import (
	"context"
	"crypto/rand"
	"net/http"
	"slices"

	"sm-agent/agent"
	"sm-agent/internal/jsonx"
	"sm-agent/internal/logx"
	"sm-agent/proto"
	"sm-agent/proto/ddi"
)

const (
	failuresNote = "fleet-failures"
	maxFailures  = 32
)

// failure is a run failure that the server does not have yet. It is never changed in place.
type failure struct {
	proto.RunFailure
	// unlisted says that it waits for a list, which tells its version.
	unlisted bool
}

// wantStock notes whether the server takes an inventory. One that asks for the
// attributes anew has lost that too.
func (f *front) wantStock(wanted, anew bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if wanted && (anew || !f.stockWanted) {
		f.recount.raise()
	}
	if f.stockWanted = wanted; !wanted {
		f.inventory = nil
	}
}

// takeStock lists the software whenever that is of use.
func (f *front) takeStock(ctx context.Context) {
	for {
		select {
		case <-f.recount:
		case <-f.lists.ChangedByOthers():
			wanted := false
			if f.locked(func() { wanted = f.stockWanted }); !wanted {
				continue
			}
		case <-ctx.Done():
			return
		}
		id := proto.TextID(rand.Text()[:8]) // a list from an earlier run may be out of date
		if _, err := f.lists.Submit(agent.Request{Operation: proto.Operation{Kind: proto.KindList, ID: id}}); err != nil {
			logx.Warnf("%s: the software is not listed: %v", name, err)
			continue
		}
		listing, stop := context.WithCancel(ctx)
		_ = f.lists.Deliver(listing, func(_ context.Context, r *agent.Report) error { // it only ends with its context
			if r.Operation.ID == id && r.Result.Status != proto.Executing {
				f.useList(&r.Result)
				stop()
			}
			return nil
		})
		stop()
	}
}

func (f *front) useList(r *proto.Result) {
	defer f.stirred.raise()
	f.fillVersions(r.List)
	if r.List == nil {
		logx.Errorf("%s: the server has no current inventory: %s", name, r.Reason)
		return
	}
	inventory, err := ddi.MarshalInventory(r.List)
	if err != nil {
		logx.Errorf("%s: the server has no current inventory: %v", name, err)
	}
	f.locked(func() {
		if f.stockWanted {
			f.inventory = inventory
		}
	})
}

func (t *talk) sendInventory(ctx context.Context) error {
	var inventory []byte
	if t.locked(func() { inventory, t.inventory = t.inventory, nil }); inventory == nil {
		return nil
	}
	err := t.send(ctx, http.MethodPut, onServer(t.server, t.base.Inventory), inventory)
	if unacceptable(err) {
		logx.Errorf("%s: the inventory is refused: %v", name, err)
		return nil
	}
	t.locked(func() {
		if err != nil && t.inventory == nil {
			t.inventory = inventory
		}
	})
	return err
}

func (f *front) loadFailures() {
	for o := range jsonx.Root(f.host.Store.Note(failuresNote)).Objects("failures") {
		if f.failures = append(f.failures, &failure{proto.ReadRunFailure(o), o.Bool("unlisted")}); o.Bool("unlisted") {
			f.recount.raise()
		}
	}
}

// changeFailures gives change a copy, and stores the outcome if that differs.
func (f *front) changeFailures(change func([]*failure) []*failure) error {
	f.storing.Lock()
	defer f.storing.Unlock()
	next := change(slices.Clone(f.failures))
	if slices.Equal(next, f.failures) {
		return nil
	}
	var note []byte
	if len(next) > 0 {
		note = jsonx.Marshal(func(w *jsonx.Writer) {
			w.BeginArray("failures")
			for _, e := range next {
				w.BeginObject("")
				e.Write(w)
				w.OptBool("unlisted", e.unlisted)
				w.EndObject()
			}
			w.EndArray()
		})
	}
	f.locked(func() { f.failures = next }) // on a full disk it can still be sent
	return f.host.Store.SaveNote(failuresNote, note)
}

// reportFailure keeps the latest failure of each version, so that a service
// which fails in a loop does not crowd out the others.
func (f *front) reportFailure(r proto.RunFailure) error {
	added := &failure{r, r.Version == "" || r.Type == ""}
	defer f.stirred.raise()
	if added.unlisted {
		defer f.recount.raise()
	}
	return f.changeFailures(func(all []*failure) []*failure { return keep(all, added) })
}

func keep(all []*failure, added *failure) []*failure {
	all = slices.DeleteFunc(all, func(e *failure) bool {
		return e.Type == added.Type && e.Name == added.Name && e.Version == added.Version
	})
	return append(all[max(len(all)+1-maxFailures, 0):], added)
}

// fillVersions lets the failures go out, with what the list knows of them. It may be nil.
func (f *front) fillVersions(list *proto.List) {
	f.warnUnstored(f.changeFailures(func(all []*failure) (next []*failure) {
		for _, e := range all {
			if e.unlisted {
				e = &failure{RunFailure: identify(e.RunFailure, list)}
			}
			next = keep(next, e)
		}
		return next
	}))
}

// identify fills in the type and version, if just one module fits.
func identify(r proto.RunFailure, list *proto.List) proto.RunFailure {
	if list == nil {
		return r
	}
	found, fits := r, 0
	err := list.Each(func(typ string, name, version []byte) error {
		if string(name) == r.Name && (r.Type == "" || r.Type == typ) && (r.Version == "" || r.Version == string(version)) {
			found.Type, found.Version, fits = typ, string(version), fits+1
		}
		return nil
	})
	if err != nil || fits != 1 {
		return r
	}
	return found
}

func (f *front) warnUnstored(err error) {
	if err != nil {
		logx.Warnf("%s: the run failures could not be stored: %v", name, err)
	}
}

func (t *talk) nextFailureLocked() *failure {
	for _, e := range t.failures {
		if !e.unlisted && t.base.RunFailure != "" {
			return e
		}
	}
	return nil
}

func (t *talk) sendFailures(ctx context.Context) error {
	var next *failure
	if t.locked(func() { next = t.nextFailureLocked() }); next == nil {
		return nil
	}
	err := t.send(ctx, http.MethodPost, onServer(t.server, t.base.RunFailure), jsonx.Marshal(next.Write))
	if unacceptable(err) || gone(err) {
		logx.Warnf("%s: the run failure of %s is refused, and dropped: %v", name, next.Name, err)
	} else if err != nil {
		return err
	}
	t.warnUnstored(t.changeFailures(func(all []*failure) []*failure {
		return slices.DeleteFunc(all, func(e *failure) bool { return e == next })
	}))
	t.stirred.raise() // for the next
	return nil
}
