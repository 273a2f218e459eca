package main

import "testing"

// The demo checks how each campaign ends, and what the real agents have.
func TestDemo(t *testing.T) {
	d := demo{out: t.Output(), listen: "127.0.0.1:0", units: 90, agents: 2, exit: true}
	if err := d.run(t.Context()); err != nil {
		t.Fatal(err)
	}
}
