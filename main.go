// Command sm-agent manages the software of a small Linux device.
//
// This file only chooses the parts. To replace one, or to add a plugin or a
// protocol, write a main package like it.
package main

import (
	"os"

	"sm-agent/agent/c8y"
	"sm-agent/agent/cli"
	"sm-agent/agent/draft"
	"sm-agent/agent/fleet"
	"sm-agent/agent/host"
	"sm-agent/agent/te"
	"sm-agent/agent/tedge"
	"sm-agent/plugins/apt"
	"sm-agent/plugins/opkg"
)

// version is set by the build.
var version = "0.0.0-dev"

func main() {
	os.Exit(cli.Main(cli.Parts{
		Version:  version,
		Fronts:   []host.NewFront{tedge.New, te.New, draft.New, c8y.New, fleet.New},
		Commands: c8y.Commands(),
		PackageManagers: []cli.PackageManager{
			{Name: "apt", Present: apt.Present, New: apt.New},
			{Name: "opkg", Present: opkg.Present, New: opkg.New},
		},
	}))
}
