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
	// unlisted means that it waits for a software list, which gives its version.
	unlisted bool
}

// setInventoryWanted records whether the server accepts an inventory. A server that
// asks for the attributes again has also lost the inventory.
func (f *front) setInventoryWanted(wanted, again bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if wanted && (again || !f.inventoryWanted) {
		f.listWanted.raise()
	}
	if f.inventoryWanted = wanted; !wanted {
		f.inventory = nil
	}
}

// listSoftware lists the software whenever the inventory or a run failure needs it.
func (f *front) listSoftware(ctx context.Context) {
	for {
		select {
		case <-f.listWanted:
		case <-f.lists.ChangedByOthers():
			wanted := false
			if f.locked(func() { wanted = f.inventoryWanted }); !wanted {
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
	defer f.wake.raise()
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
		if f.inventoryWanted {
			f.inventory = inventory
		}
	})
}

func (s *session) sendInventory(ctx context.Context) error {
	var inventory []byte
	if s.locked(func() { inventory, s.inventory = s.inventory, nil }); inventory == nil {
		return nil
	}
	err := s.send(ctx, http.MethodPut, onServer(s.server, s.base.Inventory), inventory)
	if unacceptable(err) {
		logx.Errorf("%s: the inventory is refused: %v", name, err)
		return nil
	}
	s.locked(func() {
		if err != nil && s.inventory == nil {
			s.inventory = inventory
		}
	})
	return err
}

func (f *front) loadFailures() {
	for o := range jsonx.Root(f.host.Store.Note(failuresNote)).Objects("failures") {
		if f.failures = append(f.failures, &failure{proto.ReadRunFailure(o), o.Bool("unlisted")}); o.Bool("unlisted") {
			f.listWanted.raise()
		}
	}
}

// changeFailures calls change with a copy of the failures, and stores the result if it differs.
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

// reportFailure keeps only the latest failure of each version, so that a service that fails in a loop does not displace the others.
func (f *front) reportFailure(r proto.RunFailure) error {
	added := &failure{r, r.Version == "" || r.Type == ""}
	defer f.wake.raise()
	if added.unlisted {
		defer f.listWanted.raise()
	}
	return f.changeFailures(func(all []*failure) []*failure { return addFailure(all, added) })
}

func addFailure(all []*failure, added *failure) []*failure {
	all = slices.DeleteFunc(all, func(e *failure) bool {
		return e.Type == added.Type && e.Name == added.Name && e.Version == added.Version
	})
	return append(all[max(len(all)+1-maxFailures, 0):], added)
}

// fillVersions completes the failures from the list, which may be nil. They can then be sent.
func (f *front) fillVersions(list *proto.List) {
	f.warnUnstored(f.changeFailures(func(all []*failure) (next []*failure) {
		for _, e := range all {
			if e.unlisted {
				e = &failure{RunFailure: identify(e.RunFailure, list)}
			}
			next = addFailure(next, e)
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

func (s *session) nextFailureLocked() *failure {
	for _, e := range s.failures {
		if !e.unlisted && s.base.RunFailure != "" {
			return e
		}
	}
	return nil
}

func (s *session) sendFailures(ctx context.Context) error {
	var next *failure
	if s.locked(func() { next = s.nextFailureLocked() }); next == nil {
		return nil
	}
	err := s.send(ctx, http.MethodPost, onServer(s.server, s.base.RunFailure), jsonx.Marshal(next.Write))
	if unacceptable(err) || gone(err) {
		logx.Warnf("%s: the run failure of %s is refused, and dropped: %v", name, next.Name, err)
	} else if err != nil {
		return err
	}
	s.warnUnstored(s.changeFailures(func(all []*failure) []*failure {
		return slices.DeleteFunc(all, func(e *failure) bool { return e == next })
	}))
	s.wake.raise() // to send the next one
	return nil
}
