//go:build peers

// Package peers tests the agent with thin-edge.io's own programs. It needs their
// multi-call binary, and so is no part of "make test":
//
//	TEDGE=/path/to/tedge go -C test test -tags peers -v ./peers
package peers

import (
	"testing"

	"sm-agent/test/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

const deviceID = rig.ThinEdgeID

// choosyPlugin has the type "pkg" and base=1, and cannot install "bad".
func choosyPlugin(d *rig.Device) *rig.Plugin {
	plugin := d.Agent.Plugin("pkg", "base=1")
	plugin.On("install", `[ "$name" != bad ] || { echo no such thing >&2; exit 2; }`)
	return plugin
}
