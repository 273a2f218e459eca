package fsstate

import (
	"errors"
	"io"
	"io/fs"
	"path/filepath"

	"sm-agent/internal/durable"
	"sm-agent/internal/jsonx"
)

// maxNote bounds a note.
const maxNote = 256 << 10

// Note returns the JSON object that is stored under a name, or nil. A damaged
// one is set aside.
func (s *Store) Note(name string) []byte {
	note, err := readNote(s.disk, s.dir, name)
	if err != nil {
		s.setAside(s.path(notesDir, name), err)
	}
	return note
}

// ReadNote is Note for a process that does not hold the state directory.
func ReadNote(dir, name string) ([]byte, error) { return readNote(durable.OS, dir, name) }

func readNote(disk durable.Disk, dir, name string) ([]byte, error) {
	f, _, err := openFile(disk, filepath.Join(dir, notesDir, name))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxNote))
	if err != nil {
		return nil, err
	}
	note, err := jsonx.Parse(data)
	if err == nil {
		err = jsonx.Root(note).Err()
	}
	if err != nil {
		return nil, err
	}
	return note, nil
}

// SaveNote stores a JSON object under a name. A nil note removes it.
func (s *Store) SaveNote(name string, note []byte) error {
	path := s.path(notesDir, name)
	switch {
	case note == nil:
		return s.disk.Remove(path)
	case len(note) >= maxNote:
		return errors.New("the note " + name + " is larger than the limit of 256 KiB")
	}
	return s.disk.WriteFile(path, 0o600, func(w io.Writer) error {
		_, err := io.WriteString(w, formatLine+string(note)+"\n")
		return err
	})
}
