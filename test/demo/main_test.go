package main

import (
	"testing"

	"sm-agent/test/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

// The demo checks each status itself, and runs the program that it installed.
func TestDemo(t *testing.T) { demo(t) }
