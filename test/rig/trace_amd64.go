package rig

import "golang.org/x/sys/unix"

// CanFailCalls says whether the verdict Fail works on this CPU.
const CanFailCalls = true

// failCall has the kernel skip the call that a stopped thread is entering, and return errno.
func failCall(tid int, errno unix.Errno) {
	var regs unix.PtraceRegs
	if unix.PtraceGetRegs(tid, &regs) == nil { // the thread may have been killed
		regs.Orig_rax, regs.Rax = ^uint64(0), -uint64(errno)
		_ = unix.PtraceSetRegs(tid, &regs)
	}
}
