package cli

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"sm-agent/internal/text"
	"sm-agent/proto"
)

// printResult prints a final result, and returns an error if it is a failure.
func (in *invocation) printResult(kind proto.Kind, id proto.ID, r *proto.Result) error {
	out := bufio.NewWriter(os.Stdout)
	var err error
	switch {
	case in.has("json"):
		err = proto.WriteResponse(out, id, r)
		fmt.Fprintln(out)
	case r.Status == proto.Failed:
		fmt.Fprintln(os.Stderr, "sm-agent:", text.OneLine(r.Reason))
		printModules(os.Stderr, r.Failures)
		printEffects(os.Stderr, r)
	case kind == proto.KindList && r.List != nil:
		err = printList(out, r.List)
	case r.Plan != nil && len(r.Plan) == 0:
		fmt.Fprintln(out, "Nothing would change.")
	case r.Plan != nil:
		fmt.Fprintln(out, "The plan, of which nothing was done:")
		printModules(out, r.Plan)
	default:
		printEffects(out, r)
		fmt.Fprintln(out, "Successful.")
	}
	if err = errors.Join(err, out.Flush()); err == nil && r.Status == proto.Failed {
		return errReported
	}
	return err
}

func printEffects(out io.Writer, r *proto.Result) {
	for _, line := range r.Lines() {
		fmt.Fprintln(out, text.OneLine(line))
	}
}

func printModules(out io.Writer, groups []proto.Group) {
	for _, g := range groups {
		for i, m := range g.Modules {
			line := describeModule(g.Type, &g.Modules[i]) + ": " + m.Reason
			fmt.Fprintln(out, " ", text.OneLine(strings.TrimSuffix(line, ": ")))
		}
	}
}

func printList(out io.Writer, list *proto.List) error {
	typeWidth, nameWidth := len("TYPE"), len("NAME")
	err := list.Each(func(typ string, name, _ []byte) error {
		typeWidth, nameWidth = max(typeWidth, len(typ)), max(nameWidth, min(len(name), 48))
		return nil
	})
	if err != nil {
		return err
	}
	row := func(typ string, name, version []byte) error {
		line := fmt.Sprintf("%-*s  %-*s  %s", typeWidth, typ, nameWidth, text.OneLine(string(name)), version)
		_, err := fmt.Fprintln(out, text.OneLine(line))
		return err
	}
	return errors.Join(row("TYPE", []byte("NAME"), []byte("VERSION")), list.Each(row))
}
