package plugins

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"sm-agent/internal/jsonx"
	"sm-agent/internal/proc"
	"sm-agent/internal/text"
)

// executable is a plugin that follows thin-edge.io's contract.
type executable struct {
	name, path string
}

func (e *executable) Type() string { return e.name }

func (e *executable) run(ctx context.Context, call Call, args ...string) error {
	return proc.Run(ctx, proc.Command{Path: e.path, Args: args, Log: call.Log})
}

func (e *executable) Prepare(ctx context.Context, call Call) error {
	return e.run(ctx, call, "prepare")
}

func (e *executable) Finalize(ctx context.Context, call Call) error {
	return e.run(ctx, call, "finalize")
}

func (e *executable) Apply(ctx context.Context, call Call, c Change) error {
	args := []string{string(c.Action), c.Name}
	if c.Version != "" {
		args = append(args, "--module-version", c.Version)
	}
	if c.File != "" {
		args = append(args, "--file", c.File)
	}
	return e.run(ctx, call, args...)
}

func (e *executable) ApplyAll(ctx context.Context, call Call, changes []Change) error {
	var lines []byte
	for _, c := range changes {
		// The lines have no quoting, but some plugins read them as CSV, where an
		// opening quote would swallow the lines after it.
		if startsQuote(c.Name) || startsQuote(c.Version) {
			return ErrNoBatch
		}
		lines = fmt.Appendf(lines, "%s\t%s\t%s\t%s\n", c.Action, c.Name, c.Version, c.File)
	}
	err := proc.Run(ctx, proc.Command{Path: e.path, Args: []string{"update-list"}, Stdin: lines, Log: call.Log})
	if proc.ExitCode(err) == 1 {
		return ErrNoBatch
	}
	return err
}

func startsQuote(s string) bool { return s != "" && s[0] == '"' }

func (e *executable) List(ctx context.Context, call Call, add func(name, version []byte) error) error {
	number := 0
	return proc.Run(ctx, proc.Command{Path: e.path, Args: []string{"list"}, ReadOnly: true, Log: call.Log, Line: func(line []byte) error {
		number++
		name, version, err := parseListLine(line)
		if err != nil {
			return fmt.Errorf("line %d of its output: %w", number, err)
		}
		if len(name) == 0 {
			return nil
		}
		return add(name, version)
	}})
}

// parseListLine reads "name TAB version" or a JSON object, and may change line.
// A blank line gives no name.
func parseListLine(line []byte) (name, version []byte, err error) {
	line = bytes.TrimPrefix(line, []byte(text.BOM))
	if bytes.HasPrefix(bytes.TrimSpace(line), []byte("{")) {
		return parseJSONLine(line)
	}
	if bytes.HasPrefix(line, []byte("\xff\xfe")) || bytes.HasPrefix(line, []byte("\xfe\xff")) {
		return nil, nil, errors.New("it is UTF-16, and must be UTF-8")
	}
	name, rest := cutField(line)
	version, _ = cutField(rest)
	return name, version, nil
}

func parseJSONLine(line []byte) (name, version []byte, err error) {
	doc, err := jsonx.Parse(bytes.ToValidUTF8(line, []byte("\ufffd")))
	if err != nil {
		return nil, nil, err
	}
	module := jsonx.Root(doc)
	module.Require("name")
	if version = doc.Get("version"); !jsonx.Value(version).IsNumber() {
		version = []byte(module.String("version"))
	}
	return []byte(module.String("name")), version, module.Err()
}

// cutField takes one field from a line of tab-separated values. As in CSV, a
// field may stand in double quotes, with inner ones doubled.
func cutField(line []byte) (field, rest []byte) {
	if len(line) > 0 && line[0] == '"' {
		for i := 1; i < len(line); i++ {
			switch last := i+1 == len(line); {
			case line[i] != '"':
			case !last && line[i+1] == '"':
				i++
			case last || line[i+1] == '\t':
				return unquote(line[1:i]), line[min(i+2, len(line)):]
			}
		}
	}
	field, rest, _ = bytes.Cut(line, []byte{'\t'})
	return bytes.TrimSpace(field), rest
}

// unquote halves the doubled quotes of field, in place.
func unquote(field []byte) []byte {
	out := field[:0]
	for i := 0; i < len(field); i++ {
		if out = append(out, field[i]); field[i] == '"' && i+1 < len(field) && field[i+1] == '"' {
			i++
		}
	}
	return out
}
