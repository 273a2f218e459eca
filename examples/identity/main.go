// Command identity is the agent with one part replaced: the device is named
// after its board's serial number, and not after its host name.
//
//	scripts/build.sh bin/sm-agent host examples/identity
package main

import (
	"cmp"
	"fmt"
	"os"
	"strings"

	"sm-agent/agent/cli"
	"sm-agent/agent/host"
	"sm-agent/agent/tedge"
)

var version = "0.0.0-dev"

// serialNumber is a host.Identity that reads this file.
type serialNumber string

func (path serialNumber) DeviceID(configured string) (string, error) {
	if configured != "" {
		return configured, nil
	}
	content, err := os.ReadFile(string(path))
	if err != nil {
		return "", err
	}
	serial := strings.Trim(string(content), "\x00\n ") // a device tree ends its strings with NUL
	if serial == "" {
		return "", fmt.Errorf("%s is empty", path)
	}
	return "board-" + serial, nil
}

func main() {
	os.Exit(cli.Main(cli.Parts{
		Version:  version,
		Fronts:   []host.NewFront{tedge.New},
		Identity: serialNumber(cmp.Or(os.Getenv("SERIAL_FILE"), "/proc/device-tree/serial-number")),
	}))
}
