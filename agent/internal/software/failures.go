package software

import (
	"fmt"
	"slices"

	"sm-agent/agent/internal/engine"
	"sm-agent/internal/text"
	"sm-agent/proto"
)

// maxBatchReasons is how many modules of a failed batch repeat its reason.
const maxBatchReasons = 16

func setReasons(failed []proto.Module, err error) {
	reason := text.Cut(err.Error(), engine.MaxReason)
	for i := range failed {
		if i == maxBatchReasons {
			reason = "Failed with the modules before it"
		}
		failed[i].Reason = reason
	}
}

// failures lists what was not done, if the update ended with an error.
func (u *update) failures(err error) (failures []proto.Group) {
	if err == nil {
		return nil
	}
	skip := u.done
	for _, g := range u.op.Groups {
		done := min(skip, len(g.Modules))
		if skip -= done; done == len(g.Modules) {
			continue
		}
		failed := g.Modules[done:]
		for i := range failed {
			if failed[i].File = nil; failed[i].Reason == "" {
				failed[i].Reason = proto.Skipped
			}
		}
		failures = append(failures, proto.Group{Type: g.Type, Modules: failed})
	}
	for _, other := range u.otherFailures {
		if !slices.ContainsFunc(failures, func(g proto.Group) bool { return g.Type == other.Type }) {
			failures = append(failures, other)
		}
	}
	return failures
}

// also adds a second failure to a first, which may be nil.
func also(first, second error) error {
	if first == nil {
		return second
	}
	return fmt.Errorf("%w; also, %w", first, second)
}
