package control

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"sm-agent/internal/durable"
	"sm-agent/internal/proc"
	"sm-agent/plugins"
)

const (
	// unwindTime is how long a package manager has to undo and record its work, once its script has been killed.
	unwindTime = 15 * time.Second
	// unwindScriptTime is how long each further script may take meanwhile.
	unwindScriptTime = 3 * time.Second
	// originalSuffix is added to the name of a script that has been replaced. dpkg and opkg take
	// the file for one of the package's own, and delete it when the package is removed or upgraded.
	originalSuffix = "-original"
)

// RunScripts runs a package manager whose maintainer scripts have the given environment variable. At the
// time-out it first kills only the running script, so that the package manager leaves a consistent database.
// hung reports that the script had used a quarter of timeout or more, and so was not just the last to start.
// If timeout is 0, the time of this run stands in for it.
func RunScripts(ctx context.Context, c proc.Command, variable string, timeout time.Duration) (hung bool, err error) {
	began := time.Now()
	c.Env = append(c.Env[:len(c.Env):len(c.Env)], variable+"=") // a script may have started the agent
	c.Interrupt = func(pid int, exited <-chan struct{}) {
		age, found := proc.KillScript(pid, variable, 0)
		hung = found && age >= cmp.Or(timeout, time.Since(began))/4
		for killed := time.Now(); found && time.Since(killed) < unwindTime; {
			select {
			case <-exited:
				return
			case <-time.After(time.Second):
				proc.KillScript(pid, variable, unwindScriptTime)
			}
		}
	}
	err = proc.Run(ctx, c)
	return hung, err
}

// RepairContext gives a repair half of the time that is left, so that a script that hangs in it does not fail the operation.
func RepairContext(ctx context.Context) (context.Context, context.CancelFunc) {
	deadline, ok := ctx.Deadline()
	if !ok {
		return context.WithCancel(ctx)
	}
	return context.WithTimeoutCause(ctx, time.Until(deadline)/2, errors.New("timed out after half of plugin-timeout"))
}

// FailedScript is a maintainer script that a package manager has reported.
type FailedScript struct {
	Package, Name string
	Killed        bool
}

// Script is a maintainer script of an installed package.
type Script struct {
	// Prefix is its path up to the dot, such as /var/lib/dpkg/info/app.
	Prefix string
	// Name is postinst, prerm or postrm.
	Name string
}

// Path returns the script's file.
func (s Script) Path() string { return s.Prefix + "." + s.Name }

// Replaced reports whether Replace has been called for this script.
func (s Script) Replaced() bool {
	_, err := os.Stat(s.Path() + originalSuffix)
	return err == nil
}

// NoteIgnored says in the result which removal scripts of a package will not count. script finds one by its name.
func NoteIgnored(call plugins.Call, pkg string, script func(pkg, name string) Script) {
	for _, name := range []string{"prerm", "postrm"} {
		if script(pkg, name).Replaced() {
			call.Notef("the %s script of %s was ignored, since it had hung or failed before", name, pkg)
		}
	}
}

// Replace keeps a script that has hung or failed from blocking all later work, and adds that to cause. The
// stand-in for a postinst fails at once, so the package stays unconfigured. That for a removal script succeeds.
func (s Script) Replace(hung bool, cause error) error {
	body, outcome := `"$0`+originalSuffix+`" "$@"; exit 0`, "its failure will be ignored if the request is sent again"
	switch {
	case s.Name == "postinst":
		body = `echo "sm-agent has disabled this script, since it did not end: see $0` + originalSuffix + `" >&2; exit 1`
		outcome = "it is disabled until the package is installed again"
	case hung:
		body, outcome = "exit 0", "it will be skipped if the request is sent again"
	}
	if os.Link(s.Path(), s.Path()+originalSuffix) != nil && !s.Replaced() {
		return cause // it is a script of a package that was not unpacked, and so blocks nothing
	}
	err := durable.WriteFile(s.Path(), 0o755, func(w io.Writer) error {
		_, err := io.WriteString(w, "#!/bin/sh\n"+body+"\n")
		return err
	})
	if err != nil {
		return errors.Join(cause, err, s.Restore())
	}
	return fmt.Errorf("%w\n%s is the cause, and %s", cause, s.Path(), outcome)
}

// Restore undoes Replace, if that has been called.
func (s Script) Restore() error {
	if !s.Replaced() {
		return nil
	}
	err := os.Rename(s.Path()+originalSuffix, s.Path())
	if err == nil {
		_ = os.Remove(s.Path() + originalSuffix) // it is still there if both were links to one file
	}
	return err
}
