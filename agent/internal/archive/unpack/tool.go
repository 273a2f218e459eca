package unpack

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"sm-agent/internal/proc"
	"sm-agent/internal/text"
)

// maxToolMemory is enough for each preset of xz and zstd. It is also the limit that zstd has by itself.
const maxToolMemory = "128MiB"

// findTool returns a command that decompresses its standard input.
func findTool(f format) ([]string, error) {
	// BusyBox has no long options, and may be built with only one of the names.
	suffix, commands := ".tar.xz", [][]string{{"xz", "-dc"}, {"unxz", "-c"}, {"xzcat"}}
	if f == zstdFormat {
		suffix, commands = ".tar.zst", [][]string{{"zstd", "-dcq"}, {"unzstd", "-cq"}}
	}
	for _, command := range commands {
		if _, err := exec.LookPath(command[0]); err == nil {
			return command, nil
		}
	}
	if f == xzFormat && busyBoxHasXz() {
		return []string{"busybox", "unxz", "-c"}, nil
	}
	return nil, fmt.Errorf("a %s needs the program %s, which is not in the agent's PATH", suffix, commands[0][0])
}

// busyBoxHasXz finds an applet that has no link.
func busyBoxHasXz() (found bool) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	err := proc.Run(ctx, proc.Command{Path: "busybox", Args: []string{"--list"}, ReadOnly: true, Line: func(applet []byte) error {
		found = found || string(applet) == "unxz"
		return nil
	}})
	return found && err == nil
}

// MissingTools has an error for each format that this device cannot unpack.
func MissingTools() (missing []error) {
	for _, f := range []format{xzFormat, zstdFormat} {
		if _, err := findTool(f); err != nil {
			missing = append(missing, err)
		}
	}
	return missing
}

// toolReader reads the output of a decompressor. The program has only pipes, so it
// writes no file, and it ends if the agent is killed.
type toolReader struct {
	ctx    context.Context
	cmd    *exec.Cmd
	output io.Reader
	stderr headWriter
	// end is what Read returns once the program has ended.
	end error
}

func startTool(ctx context.Context, f format, input io.Reader) (*toolReader, error) {
	command, err := findTool(f)
	if err != nil {
		return nil, err
	}
	r := &toolReader{ctx: ctx, cmd: exec.CommandContext(ctx, command[0], command[1:]...)}
	r.cmd.Stdin, r.cmd.Stderr, r.cmd.WaitDelay = input, &r.stderr, 5*time.Second
	r.cmd.Env = append(proc.Environ(), "LC_ALL=C", "XZ_DEFAULTS=", "XZ_OPT=--threads=1 --memlimit-decompress="+maxToolMemory)
	// In a session of its own, it does not get the signals that are sent to the agent's group.
	r.cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	r.cmd.Cancel = r.kill
	if r.output, err = r.cmd.StdoutPipe(); err == nil {
		err = r.cmd.Start()
	}
	if err != nil {
		return nil, fmt.Errorf("cannot run %s: %w", command[0], err)
	}
	return r, nil
}

// kill ends the whole group, since the program may be a script.
func (r *toolReader) kill() error { return syscall.Kill(-r.cmd.Process.Pid, syscall.SIGKILL) }

// Read returns io.EOF only if the program has succeeded, since that is how it reports a wrong checksum.
func (r *toolReader) Read(p []byte) (n int, err error) {
	if r.end != nil {
		return 0, r.end
	} else if n, err = r.output.Read(p); !errors.Is(err, io.EOF) {
		return n, err
	}
	switch err = r.cmd.Wait(); {
	case r.ctx.Err() != nil:
		r.end = context.Cause(r.ctx)
	case err != nil:
		said := text.OneLine(strings.TrimSpace(string(r.stderr)))
		r.end = fmt.Errorf("%s could not decompress the archive: %s", r.cmd.Args[0], cmp.Or(said, err.Error()))
	default:
		r.end = io.EOF
	}
	return n, r.end
}

// stop ends the program, if its output was not read to the end.
func (r *toolReader) stop() {
	if r.end == nil {
		_ = r.kill()     // it may have ended by itself
		_ = r.cmd.Wait() // the caller has the error that matters
	}
}

// headWriter keeps the start of what is written to it.
type headWriter []byte

func (w *headWriter) Write(p []byte) (int, error) {
	const limit = 400
	*w = append(*w, p[:min(len(p), limit-len(*w))]...)
	return len(p), nil
}
