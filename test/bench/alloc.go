package main

import (
	"fmt"
	"io"
	"strconv"
	"testing"

	"sm-agent/proto"
	"sm-agent/test/rig"
)

// allocations encodes a short list and a long one. What the long one allocates
// beyond the short one is the cost of its modules.
func allocations(r *report) {
	count := func(modules int) float64 {
		var builder proto.ListBuilder
		builder.Begin("apt")
		for i := range modules {
			rig.Check(r, builder.Add([]byte("module-"+strconv.Itoa(i)), []byte("1.0")))
		}
		result := &proto.Result{Status: proto.Successful, List: builder.List()}
		n := testing.AllocsPerRun(10, func() { rig.Check(r, proto.WriteResponse(io.Discard, "1", result)) })
		r.note(fmt.Sprint(modules, " modules"), fmt.Sprint(n))
		return n
	}
	short, long := count(1000), count(proto.MaxListModules)
	r.check("for the added modules", fmt.Sprint(long-short), "none", long <= short)
}
