package proc

import (
	"cmp"
	"context"
	"io"
	"os"
	"os/exec"
	"syscall"
)

// child is a running program, and the pipes that carry its output.
type child struct {
	cmd            *exec.Cmd
	stdout, stderr *pipe
	call           *call // nil unless it is in the journal
	// waitErr is set when exited is closed.
	exited  chan struct{}
	waitErr error
}

func start(ctx context.Context, c *Command, stdout, stderr io.Writer) (ch *child, err error) {
	ch = &child{cmd: newCmd(c), exited: make(chan struct{})}
	if ch.stdout, err = newPipe(stdout); err != nil {
		return nil, err
	}
	defer ch.stdout.writer.Close()
	if ch.stderr, err = newPipe(stderr); err != nil {
		return nil, err
	}
	defer ch.stderr.writer.Close()
	if ch.cmd.Stdout, ch.cmd.Stderr = ch.stdout.writer, ch.stderr.writer; c.MergeOutput {
		ch.cmd.Stdout = ch.stderr.writer
	}

	var stdin io.WriteCloser
	if c.Stdin != nil {
		if stdin, err = ch.cmd.StdinPipe(); err != nil {
			return nil, err
		}
	}
	if !c.ReadOnly {
		ch.call = recordCall(ctx, ch.stderr.writer)
	}
	if err := ch.cmd.Start(); err != nil {
		ch.call.release()
		return nil, err
	}
	ch.call.recordStart(ch.cmd.Process.Pid)
	if stdin != nil {
		go func() {
			_, _ = stdin.Write(c.Stdin) // a program may leave its input unread
			stdin.Close()
		}()
	}
	go func() {
		ch.waitErr = ch.cmd.Wait()
		close(ch.exited)
	}()
	return ch, nil
}

func newCmd(c *Command) *exec.Cmd {
	cmd := exec.Command(c.Path, c.Args...)
	cmd.Dir, cmd.Env = cmp.Or(c.Dir, tempDir()), append(Environ(), c.Env...)
	// In a session of its own, the program does not get the signals that are sent to
	// the agent's group, and cannot stop to ask a question on the terminal.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	return cmd
}

func tempDir() string {
	if _, err := os.Stat(os.TempDir()); err != nil {
		return "/"
	}
	return os.TempDir()
}

// wait returns when the program has ended and its output has been read. If ctx
// ends first, it stops the program's process group and reports that.
func (ch *child) wait(ctx context.Context, interrupt func(int, <-chan struct{})) (stopped bool) {
	defer ch.call.release()
	select {
	case <-ch.exited:
	case <-ctx.Done():
	}
	select {
	case <-ch.exited:
	default:
		stopped = true
		if interrupt != nil {
			interrupt(ch.cmd.Process.Pid, ch.exited)
		}
		ch.call.recordStop()
		stopGroup(context.WithoutCancel(ctx), ch.cmd.Process.Pid)
	}
	ch.stdout.finish()
	ch.stderr.finish()
	return stopped
}
