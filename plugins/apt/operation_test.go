package apt

import (
	"context"
	"errors"
	"io/fs"
	"path/filepath"
	"strings"
	"time"

	"sm-agent/plugins"
)

// operate makes the calls of one update, as a new agent would, with a group for each
// slice. Each call ends with limit's context. It returns the notes and the error as text.
func (r *rig) operate(limit func() context.Context, groups ...[]plugins.Change) string {
	var said []string
	r.call.Operation++
	p, call := New(r.root).(*plugin), r.call
	call.OnNote = func(note string) { said = append(said, note) }
	for _, group := range groups {
		call.Changes = append(call.Changes, group...)
	}
	err := p.Prepare(limit(), call)
	for i := 0; i < len(groups) && err == nil; i++ {
		if err = p.ApplyAll(limit(), call, groups[i]); errors.Is(err, plugins.ErrNoBatch) {
			err = nil
			for _, c := range groups[i] {
				err = errors.Join(err, p.Apply(limit(), call, c))
			}
		}
	}
	if err = errors.Join(err, p.Finalize(limit(), call)); err != nil {
		said = append(said, "failed: "+err.Error())
	}
	p.Release(limit(), call)
	return strings.Join(said, "\n")
}

// update is an operation of one group. It must say each of want's parts between "|", and fail only if one starts with "failed".
func (r *rig) update(want string, changes ...plugins.Change) {
	r.Helper()
	r.wantSaid(r.operate(r.Context, changes), want)
}

func (r *rig) wantSaid(got, want string) {
	r.Helper()
	wrong := strings.Contains(got, "failed: ") != strings.HasPrefix(want, "failed") || want == "" && got != ""
	for part := range strings.SplitSeq(want, "|") {
		wrong = wrong || !strings.Contains(got, part)
	}
	if wrong {
		r.Fatalf("got %q, want %q", got, want)
	}
}

// hang is a script that never ends, and notes its process id. It ignores SIGTERM, and its command line does not name it.
const hang = `trap "" TERM; echo $$ >"$DPKG_ROOT/hanging"; exec sleep 600`

// untilHung returns a context that times out once a script has hung for most of the call's time, however slow the machine is.
func (r *rig) untilHung() context.Context {
	r.write(table{"hanging": ""})
	ctx, cancel := context.WithCancelCause(r.Context())
	go func(began time.Time) {
		for r.read("hanging") == "" && ctx.Err() == nil {
			time.Sleep(20 * time.Millisecond)
		}
		time.Sleep(time.Since(began) + 100*time.Millisecond)
		cancel(errors.New("timed out"))
	}(time.Now())
	return ctx
}

// cached returns the names of the packages in apt's cache.
func (r *rig) cached() (names []string) {
	r.must(filepath.WalkDir(r.root+"/var/cache/apt", func(path string, _ fs.DirEntry, err error) error {
		if filepath.Ext(path) == ".deb" {
			names = append(names, filepath.Base(path))
		}
		return err
	}))
	return names
}
