package te

import (
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"strconv"
	"strings"

	"sm-agent/agent"
	"sm-agent/fsstate"
	"sm-agent/internal/jsonx"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

const (
	// A topic is remembered for longer than the engine remembers its result, or
	// its next use could be taken for a repeat.
	maxChanges = 2 * fsstate.MaxRecent
	maxLists   = 16
)

// command is what is known of one topic.
type command struct {
	key  string
	list bool
	// round counts how often the topic has been cleared and used again. It is part
	// of the operation's id, by which the engine tells a repeat from a new command.
	round int64
	// packet is the one in which this round's request came.
	packet  uint16
	cleared bool
	// forgotten says that the broker has lost its state since the clearing, so the old command cannot come back.
	forgotten bool

	// stored says that the fields above are in the note.
	stored bool
	// ended says that the last state heard from the broker is a final one.
	ended bool
	// stale is the path, if the broker has a state on it although it was cleared.
	stale string
	// wipes counts the agent's own clearings of such a state that it has yet to hear.
	wipes int
}

// joinID makes the engine's id for a round. No topic holds a #.
func joinID(path string, round int64) proto.ID {
	if round > 0 {
		path += "#" + strconv.FormatInt(round, 10)
	}
	return proto.TextID(path)
}

func splitID(id proto.ID) (path string, round int64) {
	path, number, _ := strings.Cut(id.Text(), "#")
	round, _ = strconv.ParseInt(number, 10, 64) // none is 0
	return path, round
}

// ledger is the commands of late, kept in a note.
type ledger struct {
	store    *fsstate.Store
	port     *agent.Port
	commands []*command // the most recently used is last
}

// keyOf has a fixed size, whatever the path's.
func keyOf(path string) string {
	sum := sha256.Sum256([]byte(path))
	return hex.EncodeToString(sum[:8])
}

func (l *ledger) load() {
	for o := range jsonx.Root(l.store.Note(name)).Objects("commands") {
		l.commands = append(l.commands, &command{
			key: o.String("key"), list: o.Bool("list"), round: o.Int("round"), packet: uint16(o.Int("packet")),
			cleared: o.Bool("cleared"), forgotten: o.Bool("forgotten"), stored: true,
		})
	}
}

// find returns a blank command if the path is not known.
func (l *ledger) find(path string) *command {
	key := keyOf(path)
	for _, cmd := range l.commands {
		if cmd.key == key {
			return cmd
		}
	}
	return &command{key: key}
}

// owed reports whether the engine has yet to report on a command's present round.
func (l *ledger) owed(path string, cmd *command) bool {
	return slices.Contains(l.port.Owed(), joinID(path, cmd.round))
}

// wanted reports whether the requester of a round is still there for its reports.
func (l *ledger) wanted(path string, round int64) bool {
	cmd := l.find(path)
	return !cmd.cleared && round >= cmd.round
}

// put makes cmd the most recent. It is written to the note only if it has to
// outlast a restart, which few lists have.
func (l *ledger) put(cmd *command, lasting bool) {
	if i := slices.Index(l.commands, cmd); i >= 0 {
		l.commands = slices.Delete(l.commands, i, i+1)
	}
	l.commands = append(l.commands, cmd)
	l.trim(cmd.list)
	if lasting || cmd.stored {
		cmd.stored = lasting
		l.save()
	}
}

// trim forgets the oldest lists, or the oldest changes, but none that is owed.
func (l *ledger) trim(lists bool) {
	room := maxChanges
	if lists {
		room = maxLists
	}
	owed := map[string]bool{}
	for _, id := range l.port.Owed() {
		path, _ := splitID(id)
		owed[keyOf(path)] = true
	}
	for i := len(l.commands) - 1; i >= 0; i-- {
		if cmd := l.commands[i]; cmd.list == lists && !owed[cmd.key] {
			if room--; room < 0 {
				l.commands = slices.Delete(l.commands, i, i+1)
			}
		}
	}
}

func (l *ledger) forgetSession() {
	changed := false
	for _, cmd := range l.commands {
		changed = changed || cmd.stored && (cmd.packet != 0 || cmd.forgotten != cmd.cleared)
		cmd.packet, cmd.forgotten = 0, cmd.cleared
	}
	if changed {
		l.save()
	}
}

// takeStale returns the paths that the caller is to clear.
func (l *ledger) takeStale() (paths []string) {
	for _, cmd := range l.commands {
		if cmd.stale != "" {
			paths = append(paths, cmd.stale)
			cmd.stale = ""
			cmd.wipes++
		}
	}
	return paths
}

func (l *ledger) save() {
	err := l.store.SaveNote(name, jsonx.Marshal(func(w *jsonx.Writer) {
		w.BeginArray("commands")
		for _, cmd := range l.commands {
			if cmd.stored {
				w.BeginObject("")
				w.String("key", cmd.key)
				w.OptBool("list", cmd.list)
				w.OptInt("round", cmd.round)
				w.OptInt("packet", int64(cmd.packet))
				w.OptBool("cleared", cmd.cleared)
				w.OptBool("forgotten", cmd.forgotten)
				w.EndObject()
			}
		}
		w.EndArray()
	}))
	if err != nil {
		logx.Warnf("%s: after a restart, the agent will not know which commands were cleared: %v", name, err)
	}
}
