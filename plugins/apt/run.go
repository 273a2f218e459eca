package apt

import (
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"sm-agent/internal/proc"
	"sm-agent/plugins"
	"sm-agent/plugins/internal/control"
	"sm-agent/proto"
)

const (
	adminDir = "/var/lib/dpkg"
	lockPoll = 200 * time.Millisecond
	// apt exits with aptFailure after any error. dpkg exits with 1 if a package
	// has failed, and with dpkgFatal if it has itself.
	aptFailure, dpkgFatal = 100, 2
)

// system runs the tools for one call of the plugin.
type system struct {
	*plugin
	call                         plugins.Call
	env, aptOptions, dpkgOptions []string
	// named has the last action of each package that the operation names.
	named map[string]proto.Action
	// onLine, if it is set, gets each line of the output of write.
	onLine func(string)
	// hungUnpacking is the package whose preinst has been killed.
	hungUnpacking string
}

// open is enough for dpkg-query, and writes nothing.
func (p *plugin) open(ctx context.Context, call plugins.Call) (*system, error) {
	s := &system{plugin: p, call: call, dpkgOptions: []string{"--force-confold"}}
	s.env = []string{
		"LC_ALL=C", // the output is parsed
		"DEBIAN_FRONTEND=noninteractive", "APT_LISTCHANGES_FRONTEND=none", "UCF_FORCE_CONFFOLD=1",
		"NEEDRESTART_MODE=l", // or it may restart the agent in mid-operation
	}
	s.aptOptions = []string{"--quiet", "-o", "APT::Cmd::Pattern-Only=true"}
	if p.root != "" {
		if _, err := os.Stat(p.root + adminDir + "/status"); err != nil {
			return nil, fmt.Errorf("the package root has no dpkg database: %w", err)
		}
		s.env = append(s.env, "HOME="+p.root+"/root") // dpkg reads ~/.dpkg.cfg
	}
	if p.native != "" {
		return s, nil
	}
	return s, s.read(ctx, "dpkg", []string{"--print-architecture"}, func(line []byte) error {
		p.native = string(line)
		return nil
	})
}

// openToChange also sets up apt and dpkg, and waits until they are free.
func (p *plugin) openToChange(ctx context.Context, call plugins.Call) (*system, error) {
	s, err := p.open(ctx, call)
	if err == nil && p.root != "" {
		err = s.confine()
	}
	if err != nil {
		return nil, err
	}
	for _, option := range s.dpkgOptions {
		s.aptOptions = append(s.aptOptions, "-o", "DPkg::Options::="+option)
	}
	s.named = map[string]proto.Action{}
	s.name(call.Changes)
	return s, s.waitForLocks(ctx)
}

func (s *system) name(changes []plugins.Change) {
	for _, c := range changes {
		if name, valid := s.exactName(c.Name); valid {
			s.named[name] = c.Action
		}
	}
}

// read runs a program that changes nothing, and passes its output to line.
func (s *system) read(ctx context.Context, program string, args []string, line func([]byte) error) error {
	return proc.Run(ctx, proc.Command{Path: program, Args: args, Env: s.env, Log: s.call.Log, Line: line, LongLines: true, ReadOnly: true})
}

// write runs a program that takes locks. Only dpkg's can be waited for by apt
// itself, so the program is run again if it loses the race for one.
func (s *system) write(ctx context.Context, program string, args []string) error {
	for {
		if err := s.waitForLocks(ctx); err != nil {
			return err
		}
		before := s.hashRemovalScripts()
		output := errorLines{onLine: s.onLine}
		command := proc.Command{Path: program, Args: args, Env: s.env, Log: io.MultiWriter(&output, s.call.Log), MergeOutput: true}
		hung, err := control.RunScripts(ctx, command, scriptVariable, s.call.Timeout)
		if err == nil {
			return nil
		} else if !lostLock(err) {
			return s.disableScripts(output.scripts, before, hung, output.explain(err))
		}
		time.Sleep(lockPoll)
	}
}

// lostLock reports whether the program itself could not get a lock. It is false for an
// apt or dpkg that a script or a hook has run, which would fail again for ever.
func lostLock(err error) bool {
	switch proc.ExitCode(err) {
	case aptFailure:
		return strings.Contains(err.Error(), ". It is held by process") && !strings.Contains(err.Error(), "Sub-process")
	case dpkgFatal:
		return strings.Contains(err.Error(), " locked by ") // "another process", or the process's name
	}
	return false
}

func (s *system) aptGet(ctx context.Context, args ...string) error {
	return s.write(ctx, "apt-get", slices.Concat(s.aptOptions, []string{
		"--yes", "-o", "DPkg::Lock::Timeout=60",
		// Behind apt's pseudo-terminal, dpkg and its scripts outlive a killed agent.
		"-o", "Dpkg::Use-Pty=true",
	}, args))
}

func (s *system) dpkg(ctx context.Context, args ...string) error {
	return s.write(ctx, "dpkg", slices.Concat(s.dpkgOptions, args))
}

// waitForLocks returns once no other program is using apt or dpkg.
func (s *system) waitForLocks(ctx context.Context) error {
	for _, lock := range []string{adminDir + "/lock-frontend", adminDir + "/lock", "/var/lib/apt/lists/lock", "/var/cache/apt/archives/lock"} {
		for told := false; locked(s.root + lock); told = true {
			if !told {
				fmt.Fprintf(s.call.Log, "waiting for %s\n", s.root+lock)
			}
			select {
			case <-ctx.Done():
				return fmt.Errorf("%w: another program holds %s", context.Cause(ctx), s.root+lock)
			case <-time.After(lockPoll):
			}
		}
	}
	return nil
}

func locked(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return false // if this matters, apt says so
	}
	defer file.Close()
	lock := syscall.Flock_t{Type: syscall.F_WRLCK}
	return syscall.FcntlFlock(file.Fd(), syscall.F_GETLK, &lock) == nil && lock.Type != syscall.F_UNLCK
}
