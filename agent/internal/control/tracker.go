package control

import (
	"slices"
	"sync"

	"sm-agent/proto"
)

// Tracker records the state of each link and the progress of each download, which
// only events report. The zero value is ready.
type Tracker struct {
	mu        sync.Mutex
	links     []proto.Event // the last for each front
	downloads []proto.Event // the last for each operation
}

// Observe records an event. It never calls the engine.
func (t *Tracker) Observe(e proto.Event) {
	t.mu.Lock()
	defer t.mu.Unlock()
	sameOperation := func(d proto.Event) bool { return d.Operation == e.Operation }
	switch e.Type {
	case proto.ConnectionUp, proto.ConnectionDown:
		t.links = append(slices.DeleteFunc(t.links, func(l proto.Event) bool { return l.Front == e.Front }), e)
	case proto.DownloadStarted, proto.DownloadResumed, proto.DownloadProgress:
		t.downloads = append(slices.DeleteFunc(t.downloads, sameOperation), e)
	case proto.DownloadComplete, proto.OperationSucceeded, proto.OperationFailed:
		t.downloads = slices.DeleteFunc(t.downloads, sameOperation)
	}
}

// Connected returns the fronts whose link is up.
func (t *Tracker) Connected() (fronts []string) {
	links, _ := t.snapshot()
	for _, link := range links {
		if link.Type == proto.ConnectionUp {
			fronts = append(fronts, link.Front)
		}
	}
	return fronts
}

func (t *Tracker) snapshot() (links, downloads []proto.Event) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clone(t.links), slices.Clone(t.downloads)
}
