//go:build !no_opkg

package main

import (
	"sm-agent/agent/cli"
	"sm-agent/plugins/opkg"
)

func init() {
	packageManagers = append(packageManagers, cli.PackageManager{Name: "opkg", Present: opkg.Present, New: opkg.New})
}
