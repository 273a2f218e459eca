// Command calibrate is the agent with two more kinds of operation, from the package
// sensor. It differs from the agent's own main.go only in the line Handlers.
//
//	scripts/build.sh bin/sm-agent host examples/calibrate
//
// The control socket then takes POST /v1/sensor/calibrate, and the broker
// tedge/commands/req/sensor/calibrate, with {"id": 1, "sensor": "inlet", "reference": 2000}.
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
	"sm-agent/examples/calibrate/sensor"
	"sm-agent/plugins/apt"
	"sm-agent/plugins/opkg"
)

var version = "0.0.0-dev"

var packageManagers = []cli.PackageManager{
	{Name: "apt", Present: apt.Present, New: apt.New},
	{Name: "opkg", Present: opkg.Present, New: opkg.New},
}

func main() {
	os.Exit(cli.Main(cli.Parts{
		Version:         version,
		Fronts:          []host.NewFront{tedge.New, te.New, draft.New, c8y.New, fleet.New},
		Handlers:        []host.NewHandler{sensor.NewCalibrate, sensor.NewRead},
		Commands:        c8y.Commands(),
		PackageManagers: packageManagers,
	}))
}
