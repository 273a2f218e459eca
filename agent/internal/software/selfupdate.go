package software

import (
	"errors"
	"fmt"
	"slices"

	"sm-agent/agent/internal/engine"
	"sm-agent/fsstate"
	"sm-agent/plugins"
	"sm-agent/proto"
)

// agentTrial is the trial of a new binary of the agent.
const agentTrial = string(fsstate.Switching)

// Self is the agent's own binary.
type Self interface {
	// Switch makes the binary that the plugin of type sm-agent has staged the
	// one that is tried at the next start.
	Switch(operation int64) error
	// Outcome is nil if the operation's binary was kept, ErrOnTrial if that is yet
	// to be decided, and else says why it was not kept.
	Outcome(operation int64) error
	// Replaced reports whether a package manager has put another working binary
	// in place of the installed one.
	Replaced() bool
}

// ErrStaged is how the plugin of type sm-agent says that a new binary is
// ready. The operation goes on in whichever binary then stays.
var ErrStaged = errors.New("a new binary is staged")

// beginTrial ends this binary's part of an update. The record is written first:
// without it, a new binary could stay while its operation counts as interrupted.
func (u *update) beginTrial() error {
	err := u.task.BeginTrial(agentTrial, u.checkpoint())
	if err == nil {
		err = u.self.Switch(u.task.Number())
	}
	if err != nil {
		return u.agentFailed(err)
	}
	u.task.Emit(u.task.Event(proto.SelfUpdateStaged, ""))
	return engine.ErrOnTrial
}

// afterTrial takes up an update where beginTrial left it. A sync has just made
// its plan anew, and so starts from the top.
func (u *update) afterTrial() error {
	if err := u.self.Outcome(u.task.Number()); errors.Is(err, engine.ErrOnTrial) {
		return err
	} else if err != nil {
		u.task.Emit(u.task.Event(proto.SelfUpdateRolledBack, err.Error()))
		return u.agentFailed(err)
	}
	u.task.Emit(u.task.Event(proto.SelfUpdateCommitted, ""))
	if u.op.Kind == proto.KindUpdate {
		u.skip(u.done + 1)
		u.task.SaveCheckpoint(u.checkpoint())
	}
	// Their plugins were finalized before the trial.
	u.groups = slices.DeleteFunc(u.groups, func(g *group) bool { return g.next == len(g.changes) })
	return nil
}

func (u *update) agentFailed(err error) error {
	skip := u.done
	for typ, m := range u.op.Modules() {
		if skip--; skip < 0 && typ == plugins.AgentName {
			m.Reason = err.Error()
			u.emitModule(proto.ModuleFailed, typ, m)
			break
		}
	}
	return fmt.Errorf("could not install %s: %w", plugins.AgentName, err)
}
