package rig

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Call is a kind of system call that decides what a crash leaves behind.
type Call string

// The calls that are traced.
const (
	Fsync  Call = "fsync"
	Rename Call = "rename"
	Unlink Call = "unlink"
	// Fork is a child of the agent about to become the program at Path.
	Fork Call = "fork"
	// Exec is the agent itself about to become that program. Tracing goes on.
	Exec Call = "exec"
)

// Step is a call that the agent is about to make. To is only set for Rename.
type Step struct {
	Call     Call
	Path, To string
}

// Verdict is what happens at a step.
type Verdict int

// The choices. After any but Proceed the call is never made.
const (
	Proceed Verdict = iota
	// Kill ends the agent with SIGKILL.
	Kill
	// Stall stops the calling thread for good, as a dying disk does.
	Stall
	// Fail returns EIO to the agent. It is not for a Fork, and needs CanFailCalls.
	Fail
)

// Trace watches the agent through ptrace, so that the agent needs no test hooks.
type Trace struct {
	decide func(Step) Verdict
	steps  journal[Step]
	pid    int
}

// StartTraced is Start under a Trace. If decide is not nil, it is called for each step,
// on another goroutine, while the calling thread waits.
func (a *Agent) StartTraced(decide func(Step) Verdict) *Trace {
	a.t.Helper()
	var tr *Trace
	a.Process, tr = SpawnTraced(a.t, a.Command("run"), a.logFile(), decide)
	return tr
}

// SpawnTraced is Spawn under a Trace.
func SpawnTraced(t T, cmd *exec.Cmd, log string, decide func(Step) Verdict) (*Process, *Trace) {
	t.Helper()
	tr := &Trace{decide: decide}
	cmd.SysProcAttr = &syscall.SysProcAttr{Ptrace: true}
	process := spawn(t, cmd, log, func(started chan<- error) syscall.WaitStatus {
		// Only the thread that started a tracee may control it.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := tr.start(cmd)
		if started <- err; err != nil {
			return 0
		}
		return tr.follow()
	})
	return process, tr
}

// Steps returns the steps so far, in order.
func (tr *Trace) Steps() []Step { return tr.steps.all() }

func (tr *Trace) start(cmd *exec.Cmd) error {
	if err := cmd.Start(); err != nil {
		return err
	}
	tr.pid = cmd.Process.Pid
	wait(tr.pid)
	return errors.Join(
		unix.PtraceSetOptions(tr.pid, unix.PTRACE_O_TRACESYSGOOD|unix.PTRACE_O_EXITKILL|unix.PTRACE_O_TRACEEXEC|
			unix.PTRACE_O_TRACECLONE|unix.PTRACE_O_TRACEFORK|unix.PTRACE_O_TRACEVFORK),
		unix.PtraceSyscall(tr.pid, 0))
}

// follow runs until the agent ends. It waits for the agent's process group only,
// since other children of this process belong to other tests.
func (tr *Trace) follow() syscall.WaitStatus {
	for {
		tid, status := wait(-tr.pid)
		switch {
		case tid < 0, tid == tr.pid && !status.Stopped():
			return status
		case !status.Stopped():
		case status.StopSignal() == syscall.SIGSTOP && !tr.isThread(tid):
			tr.followChild(tid)
		default:
			verdict := Proceed
			if step, ok := stepAt(tid, status); ok {
				verdict = tr.recordAndDecide(step)
			}
			if verdict == Fail {
				failCall(tid, unix.EIO)
			}
			if verdict == Proceed || verdict == Fail {
				resume(tid, status)
			}
		}
	}
}

// followChild follows a new child until it names its program, and lets it go.
func (tr *Trace) followChild(pid int) {
	_ = unix.PtraceSyscall(pid, 0)
	for {
		tid, status := wait(pid)
		if tid < 0 || !status.Stopped() {
			return
		}
		if step, ok := stepAt(pid, status); ok && step.Call == Exec {
			if tr.recordAndDecide(Step{Call: Fork, Path: step.Path}) == Proceed {
				_ = unix.PtraceDetach(pid)
				return
			}
			_ = unix.Kill(pid, unix.SIGKILL)
		}
		resume(pid, status)
	}
}

func (tr *Trace) recordAndDecide(step Step) Verdict {
	tr.steps.add(step)
	if tr.decide == nil {
		return Proceed
	}
	verdict := tr.decide(step)
	if verdict == Kill {
		_ = unix.Kill(tr.pid, unix.SIGKILL)
	}
	return verdict
}

func (tr *Trace) isThread(tid int) bool {
	_, err := os.Stat(fmt.Sprintf("/proc/%d/task/%d", tr.pid, tid))
	return err == nil
}

// wait returns the next thread that stopped or ended, or -1 if there is none.
func wait(which int) (tid int, status syscall.WaitStatus) {
	for {
		tid, err := syscall.Wait4(which, &status, unix.WALL, nil)
		if !errors.Is(err, syscall.EINTR) {
			return tid, status
		}
	}
}

const syscallStop = syscall.SIGTRAP | 0x80

// resume passes on the signal that stopped a thread, unless ptrace caused it.
func resume(tid int, status syscall.WaitStatus) {
	signal := status.StopSignal()
	if signal == syscallStop || signal == syscall.SIGTRAP || signal == syscall.SIGSTOP {
		signal = 0
	}
	_ = unix.PtraceSyscall(tid, int(signal)) // the thread may have been killed
}

// syscallInfo is the kernel's struct ptrace_syscall_info, on entry to a call.
type syscallInfo struct {
	op     uint8
	_      [23]byte
	number uint64
	args   [6]uint64
}

// stepAt returns the step that a stopped thread is entering, if it is one.
func stepAt(tid int, status syscall.WaitStatus) (Step, bool) {
	if status.StopSignal() != syscallStop {
		return Step{}, false
	}
	var info syscallInfo
	_, _, errno := unix.Syscall6(unix.SYS_PTRACE, unix.PTRACE_GET_SYSCALL_INFO,
		uintptr(tid), unsafe.Sizeof(info), uintptr(unsafe.Pointer(&info)), 0, 0)
	if errno != 0 || info.op != unix.PTRACE_SYSCALL_INFO_ENTRY {
		return Step{}, false
	}
	switch args := info.args; info.number {
	case unix.SYS_FSYNC, unix.SYS_FDATASYNC:
		return Step{Call: Fsync, Path: fdPath(tid, args[0])}, true
	case unix.SYS_RENAMEAT, unix.SYS_RENAMEAT2:
		return Step{Call: Rename, Path: pathAt(tid, args[0], args[1]), To: pathAt(tid, args[2], args[3])}, true
	case unix.SYS_UNLINKAT:
		return Step{Call: Unlink, Path: pathAt(tid, args[0], args[1])}, true
	case unix.SYS_EXECVE:
		return Step{Call: Exec, Path: peekString(tid, args[0])}, true
	}
	return Step{}, false
}

func pathAt(tid int, dirFD, address uint64) string {
	path := peekString(tid, address)
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(fdPath(tid, dirFD), path)
}

func fdPath(tid int, fd uint64) string {
	link := fmt.Sprintf("/proc/%d/fd/%d", tid, int32(fd))
	if int32(fd) == unix.AT_FDCWD {
		link = fmt.Sprintf("/proc/%d/cwd", tid)
	}
	path, _ := os.Readlink(link) // a bad descriptor has no path
	return path
}

func peekString(tid int, address uint64) string {
	var text []byte
	for word := make([]byte, 8); ; text = append(text, word...) {
		n, _ := unix.PtracePeekData(tid, uintptr(address)+uintptr(len(text)), word)
		if last, _, ended := bytes.Cut(word[:n], []byte{0}); ended || n < len(word) {
			return string(append(text, last...))
		}
	}
}
