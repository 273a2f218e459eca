package events

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"sm-agent/internal/durable"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

const (
	formatLine = "sm-agent-events 1\n"
	// The newer file becomes the older one when it has reached maxFile.
	newerFile, olderFile = "history", "history.1"
	maxFile              = 128 << 10
)

var errFormat = errors.New("it is damaged, or in a format that this version does not know")

// history is two files of events, one to a line. They are never synced,
// so a power cut may tear or lose the last lines.
type history struct {
	dir string
	// Progress is left out, or one long download would push out all other events.
	omitted int64
}

// openHistory returns a file and its size, having read past the format line.
func openHistory(path string) (*os.File, int64, error) {
	f, info, err := durable.OpenRegular(path)
	if err != nil {
		return nil, 0, err
	}
	line := make([]byte, len(formatLine))
	if n, _ := f.Read(line); string(line[:n]) != formatLine {
		f.Close()
		return nil, 0, errFormat
	}
	return f, info.Size(), nil
}

// scan visits each whole line that starts as an event does, oldest first. It
// skips damaged lines, and only fails if it is not allowed to read.
func (h *history) scan(visit func(seq int64, line []byte) error) error {
	// The newer is opened first, so that a rotation now repeats lines and hides none.
	var files [2]*os.File
	for i, name := range [...]string{newerFile, olderFile} {
		f, _, err := openHistory(filepath.Join(h.dir, name))
		if errors.Is(err, fs.ErrPermission) {
			return err
		} else if err == nil {
			defer f.Close()
			files[1-i] = f
		}
	}
	for _, f := range files {
		if f == nil {
			continue
		}
		lines := bufio.NewReader(io.LimitReader(f, 2*maxFile))
		for line, err := lines.ReadBytes('\n'); err == nil; line, err = lines.ReadBytes('\n') {
			rest, found := bytes.CutPrefix(line, []byte(`{"seq":`))
			digits, _, whole := bytes.Cut(rest, []byte(","))
			if !found || !whole {
				continue
			}
			if err := visit(parseSeq(string(digits)), line); err != nil {
				return err
			}
		}
	}
	return nil
}

func (h *history) last() (last int64) {
	_ = h.scan(func(seq int64, _ []byte) error { // the next write will fail too, and say so
		last = max(last, seq)
		return nil
	})
	return last
}

// add appends a batch. If it fails, the same events may be passed again.
func (h *history) add(batch []proto.Event) error {
	var lines []byte
	omitted := h.omitted
	for _, e := range batch {
		if e.Skipped += omitted; e.Type == proto.DownloadProgress {
			omitted = e.Skipped + 1
			continue
		}
		if lines, omitted = append(append(lines, proto.MarshalEvent(&e)...), '\n'), 0; len(lines) >= 8<<10 {
			if err := h.write(lines); err != nil {
				return err
			}
			lines = lines[:0]
		}
	}
	if len(lines) > 0 {
		if err := h.write(lines); err != nil {
			return err
		}
	}
	h.omitted = omitted
	return nil
}

func (h *history) write(lines []byte) error {
	path := filepath.Join(h.dir, newerFile)
	prefix, err := h.prepare(path)
	if err != nil {
		return err
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(append([]byte(prefix), lines...))
	return cmp.Or(err, f.Close())
}

// prepare rotates or replaces the file if necessary, and returns what must be written before the next lines.
func (h *history) prepare(path string) (prefix string, err error) {
	f, size, err := openHistory(path)
	if errors.Is(err, fs.ErrNotExist) {
		return formatLine, durable.MkdirAll(h.dir)
	} else if err != nil {
		info, statErr := os.Lstat(path)
		if statErr != nil || info.Mode().IsRegular() && !errors.Is(err, errFormat) {
			return "", err // the error may be temporary
		} else if info.Size() > 0 { // a full disk leaves an empty one
			logx.Warnf("replacing %s: %v", path, err)
		}
		return formatLine, os.RemoveAll(path)
	}
	defer f.Close()
	if size >= maxFile {
		older := filepath.Join(h.dir, olderFile)
		return formatLine, cmp.Or(os.RemoveAll(older), os.Rename(path, older))
	}
	var end [1]byte
	if _, err = f.ReadAt(end[:], size-1); end[0] != '\n' {
		prefix = "\n"
	}
	return prefix, err
}
