package fsstate

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"sm-agent/internal/durable"
	"sm-agent/proto"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func openStore(t *testing.T, dir string) *Store {
	t.Helper()
	s, err := Open(dir)
	must(t, err)
	t.Cleanup(s.Close)
	return s
}

func wantNames(t *testing.T, dir string, want ...string) {
	t.Helper()
	if got := (&Store{disk: durable.OS}).numbered(dir); !slices.Equal(got, want) {
		t.Errorf("%s holds %q, want %q", dir, got, want)
	}
}

func done() *Record {
	return &Record{
		Phase: Done, Operation: proto.Operation{Kind: proto.KindUpdate}, Context: []byte("c"),
		Result: proto.Result{Status: proto.Successful, List: listOf(someList)},
	}
}

func TestOpenLocks(t *testing.T) {
	s := openStore(t, t.TempDir())
	if _, err := Open(s.dir); !errors.Is(err, errLocked) || !strings.Contains(err.Error(), s.dir) {
		t.Errorf("got %v", err)
	}
}

func TestNumberOf(t *testing.T) {
	for name, want := range map[string]int64{"": 0, "x1": 0, "-1": 0, "000012-34": 12, "4503599627370495": 1<<52 - 1, "4503599627370496": 0} {
		if got := numberOf(name); got != want {
			t.Errorf("numberOf(%q) = %d, want %d", name, got, want)
		}
	}
}

func TestReopenKeepsOrderAndTidies(t *testing.T) {
	s := openStore(t, t.TempDir())
	s.last = 999_998 // the next names do not sort as text
	must(t, s.Save(done()), s.Save(done()), os.WriteFile(s.path(notesDir), nil, 0o600))
	for _, name := range []string{"9999999.op.tmp", "000002.op", "stray"} {
		must(t, os.WriteFile(s.path(operationsDir, name), nil, 0o600))
	}
	s.Close()

	s = openStore(t, s.dir)
	must(t, s.Save(done()))
	var numbers []int64
	for r := range s.Records() {
		numbers = append(numbers, r.Number)
	}
	if !slices.Equal(numbers, []int64{999_999, 1_000_000, 1_000_001}) {
		t.Errorf("the records are %v", numbers)
	}
	wantNames(t, s.path(asideDir), "000001-notes", "000002-stray", "000003-000002.op")
}

func TestRetireAndRecall(t *testing.T) {
	s := openStore(t, t.TempDir())
	r := done()
	must(t, s.Save(r), s.Retire(r.Number, "", nil))
	wantNames(t, s.path(recentDir))

	for i := range MaxRecent + 1 {
		if r = done(); i == MaxRecent && s.Recall("a0") == nil {
			t.Error("the oldest result is forgotten at the limit")
		}
		must(t, s.Save(r), s.Retire(r.Number, fmt.Sprint("a", i), nil))
	}
	wantNames(t, s.path(operationsDir))
	if content, err := os.ReadFile(s.path(recentDir, fileName(r.Number, "-a64"))); err != nil || !strings.HasSuffix(string(content), "}\n") {
		t.Errorf("the context and the list must be cut off, and no more: %q, %v", content, err)
	}
	s.Close()
	s = openStore(t, s.dir)
	for digest, want := range map[string]bool{"a0": false, "a1": true, "a64": true, "64": false} {
		if got := s.Recall(digest); (got != nil) != want || want && (got.Result.Status != proto.Successful || got.Result.List != nil) {
			t.Errorf("Recall(%s) = %+v", digest, got)
		}
	}
}

type fullDisk struct{}

func (fullDisk) ReadAt([]byte, int64) (int, error) { return 0, errors.New("no space left") }

func TestResultThatCannotBeStoredWhole(t *testing.T) {
	for _, precious := range []bool{false, true} {
		s, r := openStore(t, t.TempDir()), done()
		r.Phase = Running
		must(t, s.Save(r))
		r.Phase, r.Result.List = Done, proto.NewList(fullDisk{}, 1)
		if s.SaveResult(r, precious) || r.Result.List == nil {
			t.Error("the caller must be told, and keep its list")
		}
		if _, err := os.Stat(s.path(reserveFile)); (err != nil) != precious {
			t.Errorf("precious is %v, and the reserve: %v", precious, err)
		}
		got, err := s.Load(r.Number)
		must(t, err)
		if got.Close(); got.Result.Status != proto.Successful || got.Result.List != nil {
			t.Errorf("stored %+v", got)
		}
		must(t, os.Remove(s.recordPath(r.Number)), s.Retire(r.Number, "ab", r))
		if s.Recall("ab") == nil {
			t.Error("an unsaved result is forgotten")
		}
	}
}

func TestOnlyTheNewestAreKept(t *testing.T) {
	s := openStore(t, t.TempDir())
	var logs, aside []string
	for n := int64(1); n <= max(maxLogs, maxAside)+1; n++ {
		l := s.Log(n)
		fmt.Fprint(l, "x")
		l.Close()
		must(t, os.WriteFile(s.path("x"), nil, 0o600))
		s.Dir("x")
		logs, aside = append(logs, fileName(n, ".log")), append(aside, fileName(n, "-x"))
	}
	s.Log(99).Close() // nothing was written, so it takes no place
	wantNames(t, s.path(logsDir), logs[len(logs)-maxLogs:]...)
	wantNames(t, s.path(asideDir), aside[len(aside)-maxAside:]...)
}

func TestUpdateKeepsWhatALaterReleaseWrote(t *testing.T) {
	s := openStore(t, t.TempDir())
	const request = `{"updateList":[{"type":"apt","modules":[{"name":"a","action":"install","later":[1]}]}],"also":{}}`
	must(t, os.MkdirAll(s.path(operationsDir), 0o700),
		os.WriteFile(s.recordPath(1), []byte(formatLine+`{"front":"f","kind":"update","phase":"queued","new":"x","request":`+request+"}\n"), 0o600))
	r, err := s.Load(1)
	must(t, err)
	defer r.Close()
	r.Phase, r.Operation.Groups = Waiting, nil
	must(t, s.Update(r))
	content, err := os.ReadFile(s.recordPath(1))
	if want := `"phase":"waiting","new":"x","request":` + request + "}\n"; err != nil || !strings.HasSuffix(string(content), want) {
		t.Errorf("got %s, %v", content, err)
	}
}

func TestEachOperationHasItsOwnCheckpoint(t *testing.T) {
	s := openStore(t, t.TempDir())
	must(t, s.SaveCheckpoint(1, []byte(`{"done":1}`)), s.SaveCheckpoint(2, []byte(`{"done":2}`)), s.SaveCheckpoint(3, []byte(`{}`)))
	if got := string(s.Note(progressNote)); got != `{"operation":1,"checkpoint":{"done":1},"done":1}` {
		t.Errorf("the first release would read %s", got)
	}
	must(t, s.SaveCheckpoint(1, nil), s.SaveCheckpoint(2, []byte(`{"done":5}`)))
	s.SweepCheckpoints(func(number int64) bool { return number != 3 })
	must(t, s.SaveNote(progressNote, []byte(`{"operation":4,"done":7}`)))
	for number, want := range map[int64]string{1: "", 2: `{"done":5}`, 3: "", 4: `{"done":7}`} {
		if got := string(s.Checkpoint(number)); got != want {
			t.Errorf("operation %d has %s, want %s", number, got, want)
		}
	}
}
