//go:build !amd64

package rig

import "golang.org/x/sys/unix"

// CanFailCalls says whether the verdict Fail works on this CPU.
const CanFailCalls = false

func failCall(int, unix.Errno) { panic("the verdict Fail needs amd64") }
