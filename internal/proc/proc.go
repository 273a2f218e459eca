// Package proc runs other programs on the agent's behalf, without a shell and
// without trusting them to end, to be brief or to read their input.
package proc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"
)

// killDelay is how long a program has between SIGTERM and SIGKILL, and how long
// it is then waited for: one that is stuck in the kernel is left behind.
const killDelay = 3 * time.Second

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
	// LongLines raises the limit of a line from MaxLine to 1 MiB.
	LongLines bool
	// Log, if set, gets the command line, the output and the outcome.
	Log io.Writer
}

// ExitError says that a program could not be started, or ended badly.
type ExitError struct {
	// Code is the exit status, or -1 if there is none.
	Code int
	// Signalled says that a signal ended the program.
	Signalled bool
	// Output is the end of standard error, or of standard output if that was empty.
	Output string
	how    string
}

// Error gives the program's own words, or else how it ended.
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

// Environ is the agent's environment without what is meant for the agent alone:
// the service manager's channel, and its settings, which include passwords.
func Environ() []string {
	return slices.DeleteFunc(os.Environ(), func(entry string) bool {
		name, _, _ := strings.Cut(entry, "=")
		return name == "NOTIFY_SOCKET" || strings.HasPrefix(name, "WATCHDOG_") || strings.HasPrefix(name, "SM_AGENT_")
	})
}

// Run runs c to its end. When ctx ends first, the program's process group is
// stopped and Run returns the context's cause.
func Run(ctx context.Context, c Command) error {
	log := &sharedLog{w: c.Log}
	fmt.Fprintf(log, "$ %s %q\n", c.Path, c.Args)
	err := run(ctx, c, log)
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

func run(ctx context.Context, c Command, log io.Writer) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)

	var outTail, errTail tail
	lines := &lineWriter{line: c.Line, stop: stop, limit: MaxLine}
	if c.LongLines {
		lines.limit = 1 << 20
	}
	stdout := io.MultiWriter(&outTail, log)
	if c.Line != nil {
		stdout = lines
	}
	child, err := start(c, stdout, io.MultiWriter(&errTail, log))
	if err != nil {
		return &ExitError{Code: -1, how: "cannot run " + c.Path + ": " + startProblem(c, err)}
	}
	stopped := child.wait(ctx)
	if !stopped && child.err == nil {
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
	case child.err != nil:
		code := child.cmd.ProcessState.ExitCode()
		return &ExitError{Code: code, Signalled: code < 0, Output: output, how: child.err.Error()}
	}
	return nil
}

// startProblem explains the errors of execve that mislead.
func startProblem(c Command, err error) string {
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

// child is a running program.
type child struct {
	cmd   *exec.Cmd
	stdin *os.File // the agent's end, if there is input
	pipes []*pipe
	ended chan struct{}
	err   error // from Wait; valid once ended is closed
}

func start(c Command, stdout, stderr io.Writer) (*child, error) {
	cmd := exec.Command(c.Path, c.Args...)
	cmd.Env = append(Environ(), c.Env...)
	if cmd.Dir = c.Dir; c.Dir == "" {
		cmd.Dir = workDir()
	}
	// In a session of its own, it is spared the signals that are aimed at the
	// agent's group, and cannot stop to ask a question on the terminal.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	ch := &child{cmd: cmd, ended: make(chan struct{})}

	var theirs [3]*os.File
	var ours [3]*os.File
	defer closeAll(theirs[:])
	var err error
	for i := 1; i <= 2 && err == nil; i++ {
		ours[i], theirs[i], err = os.Pipe()
	}
	if c.Stdin != nil && err == nil {
		theirs[0], ours[0], err = os.Pipe()
		cmd.Stdin = theirs[0]
	}
	if cmd.Stdout, cmd.Stderr = theirs[1], theirs[2]; err == nil {
		err = cmd.Start()
	}
	if err != nil {
		closeAll(ours[:])
		return nil, err
	}

	ch.pipes = []*pipe{copyPipe(ours[1], stdout), copyPipe(ours[2], stderr)}
	if ch.stdin = ours[0]; ch.stdin != nil {
		go func() {
			_, _ = ch.stdin.Write(c.Stdin) // a program may leave its input unread
			ch.stdin.Close()
		}()
	}
	go func() {
		ch.err = cmd.Wait()
		close(ch.ended)
	}()
	return ch, nil
}

// wait returns when the program has ended and its output is read. It reports
// whether the program had to be stopped.
func (ch *child) wait(ctx context.Context) (stopped bool) {
	select {
	case <-ch.ended:
	case <-ctx.Done():
		stopped = true
		for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
			_ = syscall.Kill(-ch.cmd.Process.Pid, signal) // the group may be gone
			select {
			case <-ch.ended:
			case <-time.After(killDelay):
			}
		}
	}
	closeAll([]*os.File{ch.stdin})
	for _, p := range ch.pipes {
		p.finish()
	}
	return stopped
}

func closeAll(files []*os.File) {
	for _, f := range files {
		if f != nil {
			f.Close()
		}
	}
}

func workDir() string {
	if _, err := os.Stat(os.TempDir()); err != nil {
		return "/"
	}
	return os.TempDir()
}
