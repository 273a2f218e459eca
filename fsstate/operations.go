package fsstate

import (
	"cmp"
	"crypto/rand"
	"errors"
	"io"
	"iter"
	"os"
	"strings"

	"sm-agent/internal/durable"
	"sm-agent/internal/logx"
)

const (
	// MaxRecent is how many delivered results are remembered.
	MaxRecent = 64

	reserveFile = "reserve"
	reserveSize = 32 << 10
)

func (s *Store) recordPath(number int64) string {
	return s.path(operationsDir, fileName(number, ".op"))
}

// Records yields the stored records, oldest first, and sets aside whatever else
// it finds among them. Each is closed when the next is asked for.
func (s *Store) Records() iter.Seq[*Record] {
	return func(yield func(*Record) bool) {
		for _, name := range s.numbered(s.path(operationsDir)) {
			path, number := s.path(operationsDir, name), numberOf(name)
			if number == 0 || path != s.recordPath(number) {
				s.setAside(path, errors.New("it is not a record"))
				continue
			}
			r, err := s.Load(number)
			if err != nil {
				continue
			}
			more := yield(r)
			if r.Close(); !more {
				return
			}
		}
	}
}

// Load reads a record, which the caller must close. A damaged one is set aside.
func (s *Store) Load(number int64) (*Record, error) {
	r, err := s.load(s.recordPath(number), number)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		s.setAside(s.recordPath(number), err)
	}
	return r, err
}

// Save stores a record, in place of any earlier state of it. A record without a
// number gets one, even if it cannot be stored.
func (s *Store) Save(r *Record) error { return s.save(r, nil) }

// Update is Save for a loaded record. Its request is stored as it was read,
// with the fields that only a later release knows.
func (s *Store) Update(r *Record) error { return s.save(r, r.request) }

func (s *Store) save(r *Record, request *io.SectionReader) error {
	if r.Number == 0 {
		s.last++
		r.Number = s.last
	}
	if r.Phase != Done && r.Operation.Changes() {
		s.makeReserve()
	}
	return s.disk.WriteFile(s.recordPath(r.Number), 0o600, func(w io.Writer) error { return r.encode(w, request) })
}

// SaveResult is SaveOutcome for a caller that only needs to know whether all was stored.
func (s *Store) SaveResult(r *Record, precious bool) (whole bool) {
	whole, err := s.SaveOutcome(r, precious)
	if !whole {
		logx.Warnf("the result of %v is sent from memory: %v", &r.Operation, cmp.Or(err, errors.New("its list could not be stored")))
	}
	return whole
}

// SaveOutcome is Save for a result. An operation may have filled the disk, and yet
// its outcome must not be lost. So a precious result is given the reserve, and any
// result is stored without its list rather than not at all. whole says that it has its list.
func (s *Store) SaveOutcome(r *Record, precious bool) (whole bool, err error) {
	saved := func(r *Record) bool {
		failure := s.Save(r)
		// An earlier try that was not synced may still be what a later start finds.
		if _, uncertain := errors.AsType[durable.UncertainError](err); !uncertain || failure == nil {
			err = failure
		}
		return failure == nil
	}
	if saved(r) {
		return true, nil
	}
	if precious {
		if s.remove(s.path(reserveFile)); saved(r) {
			return true, nil
		}
	}
	if brief := *r; r.Result.List != nil {
		brief.Result.List = nil
		saved(&brief)
	}
	return false, err
}

// makeReserve writes random bytes, since a flash file system compresses zeros.
func (s *Store) makeReserve() {
	if info, err := s.disk.FS.Lstat(s.path(reserveFile)); err == nil && info.Mode().IsRegular() {
		return
	} else if err == nil {
		s.setAside(s.path(reserveFile), errors.New("it should be a plain file"))
	}
	err := s.disk.WriteFile(s.path(reserveFile), 0o600, func(w io.Writer) error {
		_, err := io.CopyN(w, rand.Reader, reserveSize)
		return err
	})
	if err != nil {
		logx.Debugf("no space is held in reserve: %v", err)
	}
}

// Retire drops a result that has been delivered. One with a digest is
// remembered for Recall, without its list. unsaved is the result, if
// SaveResult could not store it. After an error the record is still there.
func (s *Store) Retire(number int64, digest string, unsaved *Record) error {
	path := s.recordPath(number)
	if digest == "" {
		return s.disk.Remove(path)
	}
	if unsaved != nil {
		brief := *unsaved
		brief.Result.List = nil
		if err := s.Save(&brief); err != nil {
			return err
		}
	}
	name := fileName(number, "-"+digest)
	err := s.disk.MkdirAll(s.path(recentDir))
	if err == nil {
		err = s.disk.Rename(path, s.path(recentDir, name))
	}
	// If a power cut undoes the move, the result is only sent once more.
	if _, uncertain := errors.AsType[durable.UncertainError](err); err != nil && !uncertain {
		return err
	}
	s.recent = s.keepNewest(s.path(recentDir), append(s.recent, name), MaxRecent)
	s.trim(name)
	return nil
}

// Recent yields the number and the digest of each delivered result that is remembered, oldest first.
func (s *Store) Recent() iter.Seq2[int64, string] {
	return func(yield func(int64, string) bool) {
		for _, name := range s.recent {
			if _, digest, _ := strings.Cut(name, "-"); !yield(numberOf(name), digest) {
				return
			}
		}
	}
}

// trim cuts a recent result's list off, and its context, which may hold credentials. That writes nothing.
func (s *Store) trim(name string) {
	path := s.path(recentDir, name)
	r, err := s.load(path, 0)
	if err != nil {
		return
	}
	defer r.Close()
	excess := int64(len(r.Context))
	if r.Result.List != nil {
		excess += r.Result.List.Text().Size()
	}
	if info, err := r.file.Stat(); err == nil && excess > 0 {
		_ = s.disk.FS.Truncate(path, info.Size()-excess) // the result is as good either way
	}
}

// Recall returns the delivered result with the given digest, without a list, or nil.
func (s *Store) Recall(digest string) *Record {
	return s.recall(func(name string) bool { return strings.HasSuffix(name, "-"+digest) })
}

// RecallNumber is Recall by the operation's number.
func (s *Store) RecallNumber(number int64) *Record {
	return s.recall(func(name string) bool { return numberOf(name) == number })
}

func (s *Store) recall(match func(name string) bool) *Record {
	for _, name := range s.recent {
		if !match(name) {
			continue
		}
		if r, err := s.load(s.path(recentDir, name), numberOf(name)); err == nil {
			r.Close()
			r.Result.List = nil
			return r
		}
	}
	return nil
}
