package requestlog

import (
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"sm-agent/fsstate"
	"sm-agent/internal/disktest"
	"sm-agent/internal/durable"
	"sm-agent/proto"
)

func openStore(disk *disktest.Disk) *fsstate.Store {
	return fsstate.OpenOn(durable.Disk{FS: disk.Mount()}, "/state")
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func delivered(n int) Entry {
	return Entry{Front: "f", ID: proto.ID(fmt.Sprint(n)), Number: int64(n), Digest: fmt.Sprintf("%032x", n), Status: proto.Successful}
}

func wantEntries(t *testing.T, l *Log, want ...Entry) {
	t.Helper()
	if got := slices.Collect(l.Entries("f", "")); !slices.Equal(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestLogIsBoundedAndSaysWhenItHasDroppedRequests(t *testing.T) {
	disk := disktest.New()
	l := Open(openStore(disk), nil)
	for n := 1; n <= 10_000; n++ {
		l.Write(delivered(n))
		info, err := disk.Mount().Stat(l.path)
		if must(t, err); info.Size() > MaxBytes {
			t.Fatalf("it has %d bytes", info.Size())
		}
		if n%1000 == 0 {
			l = Open(openStore(disk), nil)
			entries := slices.Collect(l.Entries("f", ""))
			if len(entries) < min(n, 1000) || entries[len(entries)-1] != delivered(n) || l.Partial() != (entries[0] != delivered(1)) {
				t.Fatalf("after %d: %d entries from %+v, and partial is %v", n, len(entries), entries[0], l.Partial())
			}
		}
	}
}

func TestLogTakesInWhatTheFirstReleaseDelivered(t *testing.T) {
	for _, count := range []int{fsstate.MaxRecent - 1, fsstate.MaxRecent} {
		disk := disktest.New()
		store := openStore(disk)
		var want []Entry
		for n := 1; n <= count; n++ {
			e := delivered(n)
			r := &fsstate.Record{
				Front: e.Front, Phase: fsstate.Done, Digest: e.Digest,
				Operation: proto.Operation{Kind: proto.KindRestart, ID: e.ID}, Result: proto.Result{Status: e.Status},
			}
			must(t, store.Save(r))
			must(t, store.Retire(r.Number, e.Digest, nil))
			want = append(want, e)
		}
		Open(store, nil).Write(delivered(100))
		l := Open(openStore(disk), nil)
		wantEntries(t, l, append(want, delivered(100))...)
		if l.Partial() != (count == fsstate.MaxRecent) { // that release may have dropped some
			t.Errorf("after %d results, partial is %v", count, l.Partial())
		}
	}
}

func TestResultWhoseLineWasLostKeepsWhatTheLogKnew(t *testing.T) {
	disk := disktest.New()
	store, want := openStore(disk), delivered(1)
	want.Withdrawn = true
	pending := want
	pending.Status = ""
	Open(store, nil).Write(pending)
	r := &fsstate.Record{
		Front: want.Front, Phase: fsstate.Done, Digest: want.Digest,
		Operation: proto.Operation{Kind: proto.KindRestart, ID: want.ID}, Result: proto.Result{Status: want.Status},
	}
	must(t, store.Save(r))
	must(t, store.Retire(r.Number, want.Digest, nil))
	wantEntries(t, Open(openStore(disk), nil), pending, want)
}

func TestWriteThatFailsIsMadeUpFor(t *testing.T) {
	disk := disktest.New()
	l := Open(openStore(disk), nil)
	disk.SetFull(true)
	l.Write(delivered(1))
	wantEntries(t, l, delivered(1))
	if l.Retry(); !l.Behind() {
		t.Error("it has been written to a full disk")
	}
	disk.SetFull(false)
	l.Retry()
	wantEntries(t, Open(openStore(disk), nil), delivered(1))
}

func TestTornLineCostsNoOther(t *testing.T) {
	torn := delivered(2)
	line := torn.appendLine(nil)
	for size := range len(line) {
		disk := disktest.New()
		l := Open(openStore(disk), nil)
		l.Write(delivered(1))
		must(t, l.store.Disk().Append(l.path, line[:size]))
		l = Open(openStore(disk), nil)
		l.Write(delivered(3))
		wantEntries(t, l, delivered(1), delivered(3))
	}
}

func TestDamagedLogIsPartial(t *testing.T) {
	disk := disktest.New()
	l := Open(openStore(disk), nil)
	must(t, l.store.Disk().WriteFile(l.path, 0o600, func(w io.Writer) error {
		_, err := w.Write(make([]byte, 3*maxLine))
		return err
	}))
	Open(openStore(disk), nil).Write(delivered(1))
	l = Open(openStore(disk), nil)
	if wantEntries(t, l, delivered(1)); !l.Partial() {
		t.Error("it claims to be whole")
	}
}

func TestNewSessionWritesOnlyAfterARequest(t *testing.T) {
	disk := disktest.New()
	l := Open(openStore(disk), nil)
	l.Write(delivered(1))
	for range 3 {
		l.NewSession("f")
		l.NewSession("other")
	}
	if l = Open(openStore(disk), nil); l.Session("f") != 1 || l.Session("other") != 0 {
		t.Errorf("the sessions are %d and %d", l.Session("f"), l.Session("other"))
	}
}

func TestNotesOfTheFirstReleaseAreReadAndKept(t *testing.T) {
	for _, c := range []struct {
		note         Note
		stored, want string
		logged       Entry
		read         Entry
	}{
		{
			TeNote{}, `{"commands":[{"key":"` + keyOfPath("restart/1") + `","round":2,"packet":7,"cleared":true}]}`, `"round":2,"packet":7,"cleared":true}`,
			Entry{ID: `"restart/1#2"`}, Entry{ID: `"restart/1#2"`, Packet: 7, Session: 1, Withdrawn: true},
		},
		{
			TeNote{}, `{"commands":[{"key":"` + keyOfPath("restart/1") + `","round":3,"cleared":true}]}`, `"round":3,"cleared":true}`,
			Entry{ID: `"restart/1#2"`}, Entry{ID: `"restart/1#3"`, Session: 1, Withdrawn: true},
		},
		{
			FleetNote{}, `{"actions":[]}`, `"actions":[]`,
			Entry{ID: `"4:ab:x"`, Status: proto.Failed}, Entry{ID: `"4:ab:x"`, Status: proto.Failed, Withdrawn: true},
		},
		{
			DraftNote{}, `{"serial":5,"arrivals":[{"sum":"ab","packet":7}]}`, `"serial":5,"arrivals":[{"sum":"ab","packet":7}]`,
			Entry{}, Entry{ID: `"0-ab"`, Packet: 7, Session: 1},
		},
		{
			FleetNote{}, `{"actions":[{"action":4,"content":"ab","status":"failed","reason":"why"}]}`, `{"action":4,"content":"ab","status":"failed","reason":"why"}`,
			Entry{}, Entry{ID: `"4:ab"`, Status: proto.Failed},
		},
	} {
		disk := disktest.New()
		must(t, openStore(disk).SaveNote(c.note.name(), []byte(c.stored)))
		c.logged.Front, c.read.Front = "f", "f"
		for run := range 3 {
			store := openStore(disk)
			l := Open(store, nil)
			if run < 2 && c.logged.ID != "" {
				l.remember(c.logged)
			}
			l.Mirror("f", c.note)
			if entries := slices.Collect(l.Entries("f", "")); entries[len(entries)-1] != c.read {
				t.Errorf("%s, run %d: got %+v", c.note.name(), run, entries)
			}
			if run == 0 { // on trial
				if got := string(store.Note(c.note.name())); got != c.stored {
					t.Errorf("reading has changed the note to %s", got)
				}
			} else if l.UpdateMirrors(); !strings.Contains(string(store.Note(c.note.name())), c.want) {
				t.Errorf("the note is %s", store.Note(c.note.name()))
			}
		}
	}
}

func keyOfPath(path string) string {
	key, _ := teCommand(Entry{ID: proto.TextID(path)})
	return key
}

// checkLine holds for any line: what is read can be written, and is then the same.
func checkLine(t *testing.T, line string) {
	e, ok := parseLine(line)
	if !ok || strings.ContainsFunc(line, func(r rune) bool { return r < ' ' && r != '\t' || r == '\uFFFD' }) {
		return
	}
	if again, ok := parseLine(string(e.appendLine(nil)[1:])); !ok || again != e {
		t.Fatalf("%q is read as %+v, and then as %+v", line, e, again)
	}
}

func TestRandomLines(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	pick := func(from ...string) string { return from[r.IntN(len(from))] }
	for range 2000 {
		want := Entry{
			Front: pick("te", "a\tb", "%", "é\n"), ID: proto.ID(pick("", "7.0", `"a\tb"`, `"é ."`)), Number: r.Int64N(1 << 52), Digest: pick("", "09af"),
			Status: proto.Status(pick("", "successful", "failed")), Packet: uint16(r.Uint32()), Session: r.Int64N(3), Withdrawn: r.IntN(2) == 0,
		}
		line := string(want.appendLine(nil)[1:])
		if got, ok := parseLine(line); !ok || got != want {
			t.Fatalf("%q is read as %+v", line, got)
		}
		if got, _ := parseLine(strings.TrimSuffix(line, ".") + "later\t."); got != want {
			t.Fatalf("with a later field, %q is read as %+v", line, got)
		}
		at := r.IntN(len(line))
		checkLine(t, line[:at]+pick("", "\t", "0")+line[at+1:])
	}
}

func FuzzLine(f *testing.F) {
	e := delivered(1)
	f.Add(string(e.appendLine(nil)[1:]))
	f.Fuzz(checkLine)
}
