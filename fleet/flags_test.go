package main

import (
	"flag"
	"io"
	"slices"
	"strconv"
	"strings"
	"testing"

	"sm-agent/fleet/internal/damage"
)

func FuzzSize(f *testing.F) {
	damage.Seed(f, "8GiB", "1.5 MB", "1,5G", "9223372036854775807", "1024")
	f.Fuzz(func(t *testing.T, text string) {
		var s size
		err := s.Set(text)
		if err == nil && s <= 0 || err != nil && s != 0 {
			t.Fatalf("%q gives %d, %v", text, s, err)
		} else if n, notPlain := strconv.ParseUint(text, 10, 32); notPlain == nil && s != size(n) {
			t.Fatalf("%q gives %d, %v", text, s, err)
		}
	})
}

func FuzzNetworks(f *testing.F) {
	damage.Seed(f, "10.0.0.0/8, 192.0.2.1", "::1,2001:db8::/32 fe80::1%eth0")
	f.Fuzz(func(t *testing.T, text string) {
		var taken, back networks
		if taken.Set(text) != nil {
			return
		} else if err := back.Set(taken.String()); err != nil || !slices.Equal(back, taken) {
			t.Fatalf("%q is shown as %s, which is read as %s, %v", text, &taken, &back, err)
		}
		for _, network := range taken {
			if !network.IsSingleIP() && !strings.Contains(text, "/") {
				t.Fatalf("%q trusts all of %s", text, network)
			}
		}
	})
}

// A flag means the same before and after the arguments.
func FuzzCommandLine(f *testing.F) {
	damage.Seed(f, "fleet.zip other", "a-b c=d e")
	f.Fuzz(func(t *testing.T, line string) {
		words := slices.DeleteFunc(strings.Fields(line), func(word string) bool { return word[0] == '-' })
		for at := range len(words) + 1 {
			flags := flag.NewFlagSet("", flag.ContinueOnError)
			flags.SetOutput(io.Discard)
			dir := flags.String("data-dir", "", "")
			got, err := parse(flags, slices.Insert(slices.Clone(words), at, "--data-dir", line))
			if err != nil || !slices.Equal(got, words) || *dir != line {
				t.Fatalf("%q with the flag at %d gives %q and %q, %v", words, at, got, *dir, err)
			}
		}
	})
}
