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
)

// version is set by the build.
var version = "0.0.0-dev"

// packageManagers are added by the files beside this one, so that a build tag can leave each out.
var packageManagers []cli.PackageManager

func main() {
	os.Exit(cli.Main(cli.Parts{
		Version:         version,
		Fronts:          []host.NewFront{tedge.New, te.New, draft.New, c8y.New, fleet.New},
		Commands:        c8y.Commands(),
		PackageManagers: packageManagers,
	}))
}
