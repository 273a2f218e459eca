package apt

import (
	"bytes"
	"errors"
	"slices"
	"strings"

	"sm-agent/internal/proc"
	"sm-agent/internal/text"
	"sm-agent/plugins/internal/control"
)

const (
	maxErrorLines     = 8
	maxErrorLineBytes = 200
	maxFailedScripts  = 64
)

// errorLines collects the lines that name the cause of a failure. Most are on
// standard output; standard error often says only that dpkg failed.
type errorLines struct {
	lines []string
	// previous is the last ordinary line, which may be a script's last output.
	previous string
	// inside is set while indented lines continue an error message.
	inside bool
	// partial is the start of the line that is being written.
	partial []byte
	scripts []control.FailedScript
	// onLine, if it is set, also gets each line.
	onLine func(string)
}

// Write takes output as it comes. A line of any length is fine: stopping a
// package manager over its output would do more harm.
func (e *errorLines) Write(p []byte) (int, error) {
	for part := range bytes.Lines(p) {
		e.partial = append(e.partial, part[:min(len(part), 2*maxErrorLineBytes-len(e.partial))]...)
		if part[len(part)-1] == '\n' {
			e.line(bytes.TrimRight(e.partial, "\r\n"))
			e.partial = e.partial[:0]
		}
	}
	return len(p), nil
}

func (e *errorLines) line(raw []byte) {
	line := text.Cut(string(raw), maxErrorLineBytes)
	if e.onLine != nil {
		e.onLine(string(raw))
	}
	if script, ok := parseFailedScript(line); ok && len(e.scripts) < maxFailedScripts && !slices.Contains(e.scripts, script) {
		e.scripts = append(e.scripts, script)
	}
	switch {
	case strings.HasPrefix(line, "dpkg: error"):
		e.add(e.previous)
		fallthrough
	case strings.HasPrefix(line, "dpkg: dependency problems"), strings.HasSuffix(line, "unmet dependencies:"),
		e.inside && strings.HasPrefix(line, " "):
		e.add(line)
		e.previous, e.inside = "", true
	case strings.HasPrefix(line, "E: "):
		e.add(line)
		e.inside = false
	default:
		e.previous, e.inside = line, false
	}
}

func (e *errorLines) add(line string) {
	if line = strings.TrimSpace(line); line != "" && len(e.lines) < maxErrorLines {
		e.lines = append(e.lines, line)
	}
}

// explain replaces the error of a failed program with the collected lines, if there are any.
func (e *errorLines) explain(err error) error {
	if proc.ExitCode(err) <= 0 || len(e.lines) == 0 {
		return err
	}
	return errors.New(strings.Join(e.lines, "\n"))
}
