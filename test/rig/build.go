package rig

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
)

// Version is what the binaries that the rig builds call themselves.
const Version = "1.2.3"

// Targets are the CPUs that the agent is released for.
var Targets = []string{"armv6", "armv7", "arm64", "amd64"}

// Source returns the root of the checkout.
func Source(t T) string {
	t.Helper()
	dir, err := os.Getwd()
	Check(t, err)
	for ; dir != "/"; dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "scripts/build.sh")); err == nil {
			return dir
		}
	}
	t.Fatalf("the working directory is not in a checkout of sm-agent")
	return ""
}

// Binary returns the agent for this machine: the release build or, when
// RIG_RACE is set, one with the race detector.
func Binary(t T) string {
	t.Helper()
	source := Source(t)
	if os.Getenv("RIG_RACE") != "" {
		return Build(t, "race/sm-agent", func(output string) []string {
			return []string{"env", "CGO_ENABLED=1", "go", "-C", source, "build", "-race",
				"-ldflags=-X main.version=" + Version, "-o", output}
		})
	}
	return Build(t, "sm-agent", func(output string) []string {
		return []string{source + "/scripts/build.sh", output}
	})
}

// Dist returns the folder that scripts/dist.sh has filled.
func Dist(t T) string {
	t.Helper()
	source := Source(t)
	return Build(t, "dist", func(output string) []string {
		return []string{source + "/scripts/dist.sh", output}
	})
}

// Release returns the released binary for one of Targets.
func Release(t T, target string) string {
	t.Helper()
	return filepath.Join(Dist(t), "sm-agent-linux-"+target)
}

var (
	builds   sync.Map // from a name to the function that builds it once
	buildDir = sync.OnceValues(func() (string, error) { return os.MkdirTemp("", "rig-build") })
)

// Build runs a command that writes output, and returns that path. For each name
// it is run once, however many tests ask.
func Build(t T, name string, command func(output string) []string) string {
	t.Helper()
	dir, err := buildDir()
	Check(t, err)
	output := filepath.Join(dir, name)
	build, _ := builds.LoadOrStore(name, sync.OnceValue(func() error {
		argv := command(output)
		cmd := exec.Command(argv[0], argv[1:]...)
		cmd.Env = append(os.Environ(), "VERSION="+Version)
		if text, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("%s: %w\n%s", strings.Join(argv, " "), err, text)
		}
		return nil
	}))
	Check(t, build.(func() error)())
	return output
}

// RemoveBuilds removes all that Build has written. It is a program's last step.
func RemoveBuilds() {
	if dir, err := buildDir(); err == nil {
		_ = os.RemoveAll(dir)
	}
}
