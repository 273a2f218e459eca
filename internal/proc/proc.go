// Package proc runs other programs on the agent's behalf, without a shell. It
// copes with a program that hangs, floods its output or leaves its input unread.
package proc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
)

// Command is one run of a program.
type Command struct {
	// Path is the program. A name without a slash is looked up in PATH. A link
	// is not resolved, since some programs act on the name that they were given.
	Path string
	Args []string
	// Env is added to Environ.
	Env []string
	// Dir is the working directory. The default is the temporary directory.
	Dir   string
	Stdin []byte
	// Line, if set, gets each line of standard output, without its ending, in
	// place of Log. The slice is reused. An error stops the program, and is
	// what Run returns.
	Line func([]byte) error
	// MergeOutput gives the program one pipe for standard output and standard error, so that Log
	// gets the two in the order in which they were written. It cannot be used with Line.
	MergeOutput bool
	// LongLines raises the limit of a line from maxLine to 1 MiB.
	LongLines bool
	// ReadOnly keeps the call out of the Journal: the next agent need not wait for it.
	ReadOnly bool
	// Interrupt, if set, is called when the context ends, before the program is stopped. It
	// may give the program a few seconds to end by itself.
	Interrupt func(pid int, exited <-chan struct{})
	// Log, if set, gets the command line, the output and the outcome. Its errors are dropped.
	Log io.Writer
}

// ExitError says that a program could not be started, or failed.
type ExitError struct {
	// Code is the exit status, or -1 if there is none.
	Code int
	// Signalled says that a signal ended the program.
	Signalled bool
	// Output is the end of standard error, or of standard output if that was empty.
	Output string
	how    string
}

// Error returns the program's output, or else how it ended.
func (e *ExitError) Error() string {
	switch {
	case e.Output == "":
		return e.how
	case e.Code < 0:
		return e.how + ": " + e.Output
	}
	return e.Output
}

// ExitCode returns the exit status in err: 0 for nil, and -1 if it holds none.
func ExitCode(err error) int {
	if err == nil {
		return 0
	}
	if exit, ok := errors.AsType[*ExitError](err); ok {
		return exit.Code
	}
	return -1
}

// Run runs c to its end. When ctx ends first, the program and all below it are
// stopped and Run returns the context's cause.
func Run(ctx context.Context, c Command) error {
	log := c.Log
	if log == nil {
		log = io.Discard
	}
	fmt.Fprintf(log, "$ %s %q\n", c.Path, c.Args)
	err := run(ctx, &c, log)
	switch exit, ok := errors.AsType[*ExitError](err); {
	case ok:
		fmt.Fprintf(log, "= %s\n", exit.how)
	case err != nil:
		fmt.Fprintf(log, "= %v\n", err)
	default:
		fmt.Fprint(log, "= exit status 0\n")
	}
	return err
}

func run(ctx context.Context, c *Command, log io.Writer) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)

	log = &lockedWriter{w: log}
	outTail, errTail := &tail{log: log}, &tail{log: log}
	var stdout io.Writer = outTail
	lines := &lineWriter{line: c.Line, stop: stop, limit: maxLine}
	if c.LongLines {
		lines.limit = 1 << 20
	}
	if c.Line != nil {
		stdout = lines
	}
	child, err := start(ctx, c, stdout, errTail)
	if err != nil {
		return &ExitError{Code: -1, how: "cannot run " + c.Path + ": " + startProblem(c, err)}
	}
	stopped := child.wait(ctx, c.Interrupt)
	if !stopped && child.waitErr == nil {
		lines.end()
	}

	output := errTail.String()
	if output == "" {
		output = outTail.String()
	}
	switch {
	case lines.err != nil:
		return lines.err
	case stopped && output != "":
		return fmt.Errorf("%w: %s", context.Cause(ctx), output)
	case stopped:
		return context.Cause(ctx)
	case child.waitErr == nil:
		return nil
	case child.cmd.ProcessState == nil:
		return &ExitError{Code: -1, Output: output, how: "its exit status is lost: " + child.waitErr.Error()}
	}
	status := child.cmd.ProcessState.Sys().(syscall.WaitStatus)
	if status.Signaled() {
		return &ExitError{Code: -1, Signalled: true, Output: output, how: "signal: " + status.Signal().String()}
	}
	return &ExitError{Code: status.ExitStatus(), Output: output, how: fmt.Sprint("exit status ", status.ExitStatus())}
}

// startProblem explains the misleading errors of execve.
func startProblem(c *Command, err error) string {
	if _, missing := os.Stat(c.Dir); c.Dir != "" && missing != nil {
		return "its working directory: " + missing.Error()
	}
	if inner := errors.Unwrap(err); inner != nil {
		err = inner
	}
	if _, missing := os.Stat(c.Path); missing == nil && errors.Is(err, syscall.ENOENT) {
		return "its interpreter is missing (check the #! line, and that its lines do not end in CRLF)"
	}
	if errors.Is(err, syscall.ENOEXEC) {
		return "it is neither a program for this CPU nor a script that starts with #!"
	}
	return err.Error()
}
