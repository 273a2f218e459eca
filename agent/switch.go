package agent

import (
	"errors"
	"fmt"
	"slices"

	"sm-agent/fsstate"
	"sm-agent/plugins"
	"sm-agent/proto"
)

// Self is the agent's own binary, as the engine sees it.
type Self interface {
	// Switch makes the binary that the plugin of type sm-agent has staged the
	// one that is tried at the next start.
	Switch(operation int64) error
	// Outcome is nil if the operation's binary was kept, ErrOnTrial if it is yet
	// to be judged, and else says why it was not kept.
	Outcome(operation int64) error
	// Replaced reports whether a package manager has put another working binary
	// in place of the installed one.
	Replaced() bool
}

var (
	// ErrStaged is how the plugin of type sm-agent says that a new binary is
	// ready. The operation goes on in whichever binary then stays.
	ErrStaged = errors.New("a new binary is staged")
	// ErrOnTrial says that a new binary is yet to be judged.
	ErrOnTrial = errors.New("the new binary is on trial")
)

// switchOver ends this binary's part of an update. The record is written first:
// without it, a new binary could stay while its operation counts as interrupted.
func (u *update) switchOver() error {
	u.record.Done = u.done
	err := u.save(fsstate.Switching)
	if err == nil {
		err = u.cfg.Self.Switch(u.job.number)
	}
	if err != nil {
		return u.blameSelf(err)
	}
	u.cfg.Observe(u.job.event(proto.SelfUpdateStaged, ""))
	u.update(func() { u.job.stage, u.leaving = parked, true })
	return errStopping
}

// afterSwitch takes up an update where switchOver left it. A sync has just made
// its plan anew, and so starts from the top.
func (u *update) afterSwitch() error {
	if err := u.cfg.Self.Outcome(u.job.number); err != nil {
		u.cfg.Observe(u.job.event(proto.SelfUpdateRolledBack, err.Error()))
		return u.blameSelf(err)
	}
	u.cfg.Observe(u.job.event(proto.SelfUpdateCommitted, ""))
	if u.op.Kind == proto.KindUpdate {
		u.skip(u.done + 1)
	}
	// Their plugins were finalized before the switch.
	u.groups = slices.DeleteFunc(u.groups, func(g group) bool { return g.first == len(g.changes) })
	return nil
}

// endsWithSwitch reports whether nothing is left after the switch. The record
// must then stay as it is: as a running one, a power cut would make a failure of it.
func (u *update) endsWithSwitch() bool {
	return u.record.Phase == fsstate.Switching && len(u.groups) == 0
}

func (u *update) blameSelf(err error) error {
	skip := u.done
	for typ, m := range modules(u.op.Groups) {
		if skip--; skip < 0 && typ == plugins.AgentName {
			m.Reason = err.Error()
			event := u.job.event(proto.ModuleFailed, m.Reason)
			event.SoftwareType, event.Name, event.Version, event.Action = typ, m.Name, m.Version, m.Action
			u.cfg.Observe(event)
			break
		}
	}
	return fmt.Errorf("could not install %s: %w", plugins.AgentName, err)
}
