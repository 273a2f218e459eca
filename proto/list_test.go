package proto

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

type listed struct{ typ, name, version string }

func modulesOf(list *List) (all []listed, err error) {
	if list == nil {
		return nil, nil
	}
	err = list.Each(func(typ string, name, version []byte) error {
		all = append(all, listed{typ: typ, name: string(name), version: string(version)})
		return nil
	})
	return all, err
}

func listOf(text string) *List { return NewList(strings.NewReader(text), int64(len(text))) }

func TestListLimits(t *testing.T) {
	const longest = maxListLine - len("\t\n")
	var b ListBuilder
	add := func(size int) error { return b.Add(bytes.Repeat([]byte("n"), size), nil) }
	fill := func(count, size int) {
		t.Helper()
		for range count {
			if err := add(size); err != nil {
				t.Fatal(err)
			}
		}
	}
	b.Begin("t")
	fill(MaxListModules, 1)
	wantError(t, "one more module", add(1), "limit of 100000 modules")

	b.Begin("u") // the count is for each type
	fill(1, 1)
	wantError(t, "a longer line", add(longest+1), "limit of 32768 bytes")
	left := MaxListBytes - MaxListModules - 1
	fill(left/longest, longest)
	fill(1, left%longest)
	wantError(t, "one more byte", add(1), "limit of 8 MiB")

	all, err := modulesOf(b.List())
	if want := MaxListModules + 2 + left/longest; err != nil || len(all) != want {
		t.Errorf("read %d modules of %d: %v", len(all), want, err)
	}
}

func TestEachStops(t *testing.T) {
	for text, want := range map[string]string{
		"":                                      "",
		"\tt\na\t1":                             "read the software list",
		strings.Repeat("x", maxListLine) + "\n": "read the software list",
	} {
		_, err := modulesOf(listOf(text))
		wantError(t, text, err, want)
	}
	calls := 0
	err := listOf("\tt\na\t\nb\t\n").Each(func(string, []byte, []byte) error { calls++; return io.ErrClosedPipe })
	if !errors.Is(err, io.ErrClosedPipe) || calls != 1 {
		t.Errorf("%v after %d calls", err, calls)
	}
}

func TestRandomLists(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 4))
	flat := strings.NewReplacer("\t", " ", "\n", " ").Replace
	field := func() string {
		return strings.Repeat(pick(r, "a", "\t", "b\n", "\xff"), pick(r, 0, 1, 2, r.IntN(5000)))
	}
	for range 100 {
		var b ListBuilder
		var want []listed
		for range r.IntN(4) {
			typ := pick(r, "apt", "a\tb\n")
			b.Begin(typ)
			for range r.IntN(10) {
				name, version := field(), field()
				wantError(t, name, b.Add([]byte(name), []byte(version)), "")
				if name != "" {
					want = append(want, listed{typ: flat(typ), name: flat(name), version: flat(version)})
				}
			}
		}
		if got, err := modulesOf(b.List()); err != nil || !slices.Equal(got, want) {
			t.Fatalf("got %.20q, %v; want %.20q", got, err, want)
		}
	}
}

// The text comes from a file, so it may be anything.
func FuzzListText(f *testing.F) {
	for _, seed := range []string{"\tapt\na\t1\nb\t\n\tx\nc\t2\n", "a\n\n\t\n", "\tt\n\xff\t\"\t\ncut"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		_, readErr := modulesOf(listOf(text))
		var out bytes.Buffer
		err := WriteResponse(&out, "", &Result{Status: Successful, List: listOf(text)})
		if (err == nil) != (readErr == nil) || err == nil && !json.Valid(out.Bytes()) {
			t.Fatalf("%q is read with %v, and written as %s with %v", text, readErr, &out, err)
		}
	})
}
