// Package logx writes the agent's log: one line for each event, on standard
// error. Under systemd the level goes to the journal as a priority, and the
// journal supplies the time.
package logx

import (
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"sm-agent/internal/text"
)

// Level is a syslog priority: a lower number is more severe.
type Level int32

// The levels in use.
const (
	Error   Level = 3
	Warning Level = 4
	Info    Level = 6
	Debug   Level = 7
)

const maxLine = 2048

// levelOffset is Info minus the current level, so that its zero value means Info.
var levelOffset atomic.Int32

// SetLevel hides every line that is less severe than level.
func SetLevel(level Level) { levelOffset.Store(int32(Info - level)) }

// Errorf logs something that needs a person.
func Errorf(format string, args ...any) { write(Error, "error: ", format, args...) }

// Warnf logs something that the agent works around.
func Warnf(format string, args ...any) { write(Warning, "warning: ", format, args...) }

// Infof logs a normal step.
func Infof(format string, args ...any) { write(Info, "", format, args...) }

// Debugf logs detail for finding a fault.
func Debugf(format string, args ...any) { write(Debug, "debug: ", format, args...) }

func write(level Level, label, format string, args ...any) {
	if level > Info-Level(levelOffset.Load()) {
		return
	}
	line := text.OneLine(text.Cut(fmt.Sprintf(format, args...), maxLine))
	if toJournal() {
		fmt.Fprintf(os.Stderr, "<%d>%s\n", level, line)
		return
	}
	fmt.Fprintf(os.Stderr, "%s %s%s\n", time.Now().UTC().Format(time.RFC3339), label, line)
}

// toJournal compares the stream itself, because the variable is inherited by
// processes whose output goes elsewhere.
var toJournal = sync.OnceValue(func() bool {
	var st syscall.Stat_t
	return syscall.Fstat(2, &st) == nil && os.Getenv("JOURNAL_STREAM") == fmt.Sprintf("%d:%d", st.Dev, st.Ino)
})
