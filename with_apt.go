//go:build !no_apt

package main

import (
	"sm-agent/agent/cli"
	"sm-agent/plugins/apt"
)

func init() {
	packageManagers = append(packageManagers, cli.PackageManager{Name: "apt", Present: apt.Present, New: apt.New})
}
