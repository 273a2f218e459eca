package apt

import (
	"bytes"
	"errors"
	"strings"

	"sm-agent/internal/proc"
	"sm-agent/internal/text"
)

const (
	maxComplaints     = 8
	maxComplaintBytes = 200
)

// complaints picks the lines that name the cause of a failure. Most are on
// standard output; standard error often says only that dpkg failed.
type complaints struct {
	lines []string
	// previous is the last ordinary line, which may be a script's last words.
	previous string
	// inside is set while indented lines continue a complaint.
	inside bool
	// partial is the start of the line that is being written.
	partial []byte
}

// Write takes output as it comes. A line of any length is fine: stopping a
// package manager over its output would do more harm.
func (c *complaints) Write(p []byte) (int, error) {
	for part := range bytes.Lines(p) {
		c.partial = append(c.partial, part[:min(len(part), 2*maxComplaintBytes-len(c.partial))]...)
		if part[len(part)-1] == '\n' {
			c.line(bytes.TrimRight(c.partial, "\r\n"))
			c.partial = c.partial[:0]
		}
	}
	return len(p), nil
}

func (c *complaints) line(raw []byte) {
	line := text.Cut(string(raw), maxComplaintBytes)
	switch {
	case strings.HasPrefix(line, "dpkg: error"):
		c.add(c.previous)
		fallthrough
	case strings.HasPrefix(line, "dpkg: dependency problems"), strings.HasSuffix(line, "unmet dependencies:"),
		c.inside && strings.HasPrefix(line, " "):
		c.add(line)
		c.previous, c.inside = "", true
	case strings.HasPrefix(line, "E: "):
		c.add(line)
		c.inside = false
	default:
		c.previous, c.inside = line, false
	}
}

func (c *complaints) add(line string) {
	if line = strings.TrimSpace(line); line != "" && len(c.lines) < maxComplaints {
		c.lines = append(c.lines, line)
	}
}

// explain returns the complaints in place of a program's bad exit.
func (c *complaints) explain(err error) error {
	if proc.ExitCode(err) <= 0 || len(c.lines) == 0 {
		return err
	}
	return errors.New(strings.Join(c.lines, "\n"))
}
