package rig

import (
	"fmt"
	"os"
	"runtime"
	"slices"
)

// Run lets a program that is not a test use the rig. It calls body, undoes what
// body set up, and reports whether all went well.
func Run(body func(T)) bool {
	p := &program{}
	call(func() { body(p) })
	for _, cleanup := range slices.Backward(p.cleanups) {
		call(cleanup)
	}
	return !p.failed
}

// call gives f a goroutine of its own for Fatalf to end.
func call(f func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		f()
	}()
	<-done
}

type program struct {
	failed   bool
	cleanups []func()
}

func (*program) Helper()            {}
func (p *program) Failed() bool     { return p.failed }
func (p *program) Cleanup(f func()) { p.cleanups = append(p.cleanups, f) }

func (*program) Logf(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }

func (p *program) Errorf(format string, args ...any) {
	p.failed = true
	p.Logf(format, args...)
}

func (p *program) Fatalf(format string, args ...any) {
	p.Errorf(format, args...)
	runtime.Goexit()
}
