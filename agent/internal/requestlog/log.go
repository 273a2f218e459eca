// Package requestlog answers "have I seen this request?" for every front.
//
// The results of the last changes are in the state directory's recent/, where the
// first release finds them too. The file requests/log is an index to those, and
// goes back much further: it has a short line for each request that was to change
// the device. A request that is still unfinished is in its record, and gets a line
// along with the next one that has to be written.
package requestlog

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"io/fs"
	"iter"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"sm-agent/fsstate"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

const (
	// MaxBytes bounds the file. When it is reached, the older half is dropped.
	MaxBytes = 256 << 10

	formatLine = "sm-agent-requests 1"
	// partial follows the format if requests have been seen that the file no longer has.
	partial = " partial"
	// maxUnwritten bounds the entries that wait for a disk that is full or broken.
	maxUnwritten = 2048
	maxLine      = 4096
)

// Log is the request log of a state directory. It is not for concurrent use.
type Log struct {
	store *fsstate.Store
	path  string
	// size is that of the file, or 0 if it has to be made.
	size    int64
	partial bool
	// unwritten follow the entries of the file.
	unwritten []Entry
	failure   error            // of the last write
	sessions  map[string]int64 // by front
	mirrors   map[string]*mirror
}

// Open reads the log. stored are the entries of the records that the state directory
// holds, and each is updated with what the log has on its request since.
func Open(store *fsstate.Store, stored []*Entry) *Log {
	l := &Log{store: store, path: filepath.Join(store.Dir("requests"), "log"), sessions: map[string]int64{}}
	l.readHeader()
	stored = append(l.unloggedResults(), stored...)
	logged := make([]bool, len(stored))
	for e := range l.read(anyLine) {
		l.sessions[e.Front] = max(l.sessions[e.Front], e.Session)
		for i, s := range stored {
			if s.ID == e.ID && s.Front == e.Front && (s.Number <= e.Number || s.Digest == "") { // a repeat has a later number, and no digest
				s.Packet, s.Session, s.Withdrawn, logged[i] = e.Packet, e.Session, e.Withdrawn, true
			}
		}
	}
	for i, s := range stored {
		if l.sessions[s.Front] = max(l.sessions[s.Front], s.Session); !logged[i] || s.Status != "" {
			l.remember(*s)
		}
	}
	return l
}

// unloggedResults returns the recent results that the file lacks. The first release
// has delivered them, or their lines could not be written before the agent ended.
func (l *Log) unloggedResults() (entries []*Entry) {
	type result struct {
		number int64
		digest string
	}
	var unlogged []result
	for number, digest := range l.store.Recent() {
		unlogged = append(unlogged, result{number, digest})
	}
	for e := range l.read(anyLine) {
		unlogged = slices.DeleteFunc(unlogged, func(r result) bool { return r == result{e.Number, e.Digest} && e.Status != "" })
	}
	for _, r := range unlogged {
		if r.digest == NoDigest {
			continue
		} else if record := l.store.RecallNumber(r.number); record != nil {
			e := EntryOf(record)
			e.Status = record.Result.Status
			entries = append(entries, &e)
		}
	}
	// If the log has none of a full set of results, the first release may have dropped others.
	if len(unlogged) >= fsstate.MaxRecent && len(entries) > 0 && !l.partial {
		l.partial, l.size = true, 0
	}
	return entries
}

// NoDigest names a result in recent/ that is only ever asked for by its number.
const NoDigest = "0"

// EntryOf returns what a record says of its request.
func EntryOf(r *fsstate.Record) Entry {
	return Entry{Front: r.Front, ID: r.Operation.ID, Number: r.Number, Digest: r.Digest, Packet: r.Packet, Session: r.Session}
}

// readHeader leaves size at 0 for a file that is damaged, so that it is made anew.
func (l *Log) readHeader() {
	f, info, err := l.store.Disk().OpenRegular(l.path)
	if err != nil {
		l.partial = !errors.Is(err, fs.ErrNotExist)
		return
	}
	defer f.Close()
	start := make([]byte, len(formatLine+partial)+1)
	n, _ := io.ReadFull(f, start) // the file may be shorter
	header, _, _ := strings.Cut(string(start[:n]), "\n")
	if l.partial = header != formatLine; header == formatLine || header == formatLine+partial {
		l.size = info.Size()
	}
}

func anyLine([]byte) bool { return true }

// read yields the entries of the file whose lines are wanted. The others cost no memory.
func (l *Log) read(wanted func(line []byte) bool) iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		f, _, err := l.store.Disk().OpenRegular(l.path)
		if err != nil {
			return
		}
		defer f.Close()
		lines := bufio.NewReaderSize(io.LimitReader(f, 2*MaxBytes), maxLine)
		for err == nil || errors.Is(err, bufio.ErrBufferFull) {
			var line []byte
			if line, err = lines.ReadSlice('\n'); !wanted(line) {
				continue
			}
			if e, ok := parseLine(string(bytes.TrimSuffix(line, []byte("\n")))); ok && !yield(e) {
				return
			}
		}
	}
}

// Entries yields those of a front, oldest first. It may leave out any whose id and digest both lack hint.
func (l *Log) Entries(front, hint string) iter.Seq[Entry] {
	prefix, part := []byte(linePrefix(front)), []byte(hint)
	return l.entries(front, func(line []byte) bool { return bytes.HasPrefix(line, prefix) && bytes.Contains(line, part) })
}

// newest returns the entries of a front that are in the last n of its lines, or are not written yet.
func (l *Log) newest(front string, n int) []Entry {
	prefix, left := []byte(linePrefix(front)), 0
	for range l.read(func(line []byte) bool {
		if bytes.HasPrefix(line, prefix) {
			left++
		}
		return false
	}) {
		break
	}
	return slices.Collect(l.entries(front, func(line []byte) bool {
		if !bytes.HasPrefix(line, prefix) {
			return false
		}
		left--
		return left < n
	}))
}

func (l *Log) entries(front string, wanted func(line []byte) bool) iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		for e := range l.read(wanted) {
			if e.ID != "" && !yield(e) {
				return
			}
		}
		for _, e := range l.unwritten {
			if e.Front == front && e.ID != "" && !yield(e) {
				return
			}
		}
	}
}

// Partial reports whether the agent has seen requests that the log no longer has.
func (l *Log) Partial() bool { return l.partial }

// Session counts how often a front's broker has lost its session.
func (l *Log) Session(front string) int64 { return l.sessions[front] }

// NewSession writes only if the log has a request of the front from the session that has ended.
func (l *Log) NewSession(front string) {
	used := false
	for e := range l.Entries(front, "") {
		used = used || e.Session == l.sessions[front]
	}
	if used {
		l.sessions[front]++
		l.Write(Entry{Front: front, Session: l.sessions[front]})
	}
}

// Note adds an entry that a record already makes durable.
func (l *Log) Note(e Entry) {
	l.remember(e)
	l.updateMirror(e.Front)
}

// Write adds an entry, and stores it. If that fails, it is kept for Retry and for the next write.
func (l *Log) Write(e Entry) {
	l.remember(e)
	if l.failure = l.flush(); l.failure != nil {
		logx.Warnf("the request log could not be written: %v", l.failure)
	}
	l.updateMirror(e.Front)
}

// Behind reports whether a Write has failed, and has not been made up for.
func (l *Log) Behind() bool { return l.failure != nil }

// Retry makes up for a Write that has failed.
func (l *Log) Retry() {
	if l.Behind() {
		if l.failure = l.flush(); l.failure == nil {
			l.UpdateMirrors()
		}
	}
}

func (l *Log) remember(e Entry) {
	if len(e.ID) > proto.MaxNameBytes {
		return // it was refused for that, and always will be
	}
	// An entry that only waited for its result need not be written twice.
	l.unwritten = slices.DeleteFunc(l.unwritten, func(old Entry) bool {
		return old.Status == "" && old.Number == e.Number && old.ID == e.ID && old.Front == e.Front && old.Packet == e.Packet
	})
	if l.unwritten = append(l.unwritten, e); len(l.unwritten) > maxUnwritten && l.flush() != nil {
		l.unwritten, l.partial = slices.Delete(l.unwritten, 0, 1), true
	}
}

func (l *Log) flush() error {
	var lines []byte
	for _, e := range l.unwritten {
		lines = e.appendLine(lines)
	}
	var err error
	if l.size > 0 && l.size+int64(len(lines)) <= MaxBytes {
		err = l.store.Disk().Append(l.path, lines)
		l.size += int64(len(lines))
	} else {
		err = l.rewrite(lines)
	}
	if err == nil {
		l.unwritten = nil
	} else if !errors.Is(err, syscall.ENOSPC) {
		l.size = 0 // the file may be gone, or not be what a power cut would leave
	}
	return err
}

// rewrite makes the file anew, of at most the newer half of what it holds, and more lines.
func (l *Log) rewrite(more []byte) error {
	var lines []byte
	for e := range l.read(anyLine) {
		lines = e.appendLine(lines)
	}
	header := formatLine
	if lines = append(lines, more...); len(lines) > MaxBytes/2 {
		lines = lines[len(lines)-MaxBytes/2:]
		lines, l.partial = lines[bytes.IndexByte(lines, '\n'):], true
	}
	if l.partial {
		header += partial
	}
	err := l.store.Disk().WriteFile(l.path, 0o600, func(w io.Writer) error {
		_, err := w.Write(append([]byte(header), lines...))
		return err
	})
	if err == nil {
		l.size = int64(len(header) + len(lines))
	}
	return err
}
