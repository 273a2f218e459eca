// Package fsstate keeps all that must survive a power cut, in the state directory:
//
//	operations/NUMBER.op    an unfinished operation, or its unsent result
//	recent/NUMBER-DIGEST    a delivered result, kept so that a repeat is not run again
//	logs/NUMBER.log         what the plugins printed
//	notes/NAME              checkpoints, and small documents of other parts of the agent
//	downloads/, events/, requests/, slots/   belong to those parts; see Store.Dir
//	set-aside/              what was found damaged
//	reserve                 space that is given up to store a result on a full disk
//
// A file is replaced whole: written aside, synced, renamed, and its directory
// synced. Its first line gives the format. Within a format, fields are only
// added and unknown ones are ignored, so an older agent reads a newer one's files.
package fsstate

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"sm-agent/internal/durable"
	"sm-agent/internal/logx"
)

const (
	formatLine = "sm-agent-state 1\n"

	operationsDir = "operations"
	recentDir     = "recent"
	logsDir       = "logs"
	notesDir      = "notes"
	requestsDir   = "requests"
	asideDir      = "set-aside"

	maxAside = 16
)

// errLocked says that another agent has the state directory.
var errLocked = errors.New("another sm-agent is using it")

// Store is an open state directory. Its methods for records must not be called
// concurrently; the others may be.
type Store struct {
	disk   durable.Disk
	dir    string
	lock   *os.File
	last   int64    // the highest operation number in use
	recent []string // names in recentDir, oldest first
}

// Open creates the state directory if need be, and locks it.
func Open(dir string) (*Store, error) {
	dir, err := filepath.Abs(dir)
	if err == nil {
		err = durable.MkdirAll(dir)
	}
	var lock *os.File
	if err == nil {
		lock, err = lockDir(dir)
	}
	if err != nil {
		return nil, fmt.Errorf("state directory %s: %w", dir, err)
	}

	s := OpenOn(durable.OS, dir)
	s.lock = lock
	return s, nil
}

// OpenOn is for this module's tests. It opens a state directory on any disk, and does not lock it.
func OpenOn(disk durable.Disk, dir string) *Store {
	s := &Store{disk: disk, dir: dir}
	for _, sub := range []string{asideDir, operationsDir, recentDir, logsDir, notesDir} {
		for _, name := range s.numbered(s.Dir(sub)) {
			if strings.HasSuffix(name, durable.TempSuffix) && sub != asideDir {
				logx.Infof("removing %s, a write that was cut short", s.path(sub, name))
				s.remove(s.path(sub, name))
			} else if sub != asideDir {
				s.last = max(s.last, numberOf(name))
			}
		}
	}
	s.recent = s.numbered(s.path(recentDir))
	return s
}

// lockDir locks the directory itself, so there is no lock file to go stale, and
// a full disk is no obstacle. The descriptor is closed on exec, so no plugin
// inherits it.
func lockDir(dir string) (*os.File, error) {
	f, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	// An agent that was killed a moment ago may still be letting go.
	for range 20 {
		if err = syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); !errors.Is(err, syscall.EWOULDBLOCK) {
			break
		}
		err = errLocked
		time.Sleep(25 * time.Millisecond)
	}
	if err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

// Sync makes all that is stored last. An agent that was killed may have renamed
// a file and not synced that, and a power cut could then still undo it.
func (s *Store) Sync() (err error) {
	for _, sub := range []string{"..", "", recentDir, operationsDir, notesDir, requestsDir} {
		// A directory that the agent cannot write has nothing of its own to sync.
		failure := s.disk.SyncDir(s.path(sub))
		if !errors.Is(failure, fs.ErrNotExist) && !errors.Is(failure, fs.ErrPermission) && !errors.Is(failure, syscall.EROFS) {
			err = cmp.Or(err, failure)
		}
	}
	return err
}

// Disk returns the disk that the directory is on, for the parts of the agent that have files there.
func (s *Store) Disk() durable.Disk { return s.disk }

// Close releases the directory.
func (s *Store) Close() { s.lock.Close() }

// Dir returns the path of a subdirectory, having set aside anything else of
// that name. The directory may not exist yet.
func (s *Store) Dir(name string) string {
	path := s.path(name)
	if _, err := s.disk.FS.Lstat(path); err != nil {
		return path
	}
	if info, err := s.disk.FS.Stat(path); err != nil || !info.IsDir() {
		s.setAside(path, errors.New("it should be a directory"))
	}
	return path
}

func (s *Store) path(elements ...string) string {
	return filepath.Join(s.dir, filepath.Join(elements...))
}

// setAside moves something damaged out of the way, and says so.
func (s *Store) setAside(path string, why error) {
	dir := s.path(asideDir)
	names := s.numbered(dir)
	next := int64(1)
	if len(names) > 0 {
		next += numberOf(names[len(names)-1])
	}
	to := filepath.Join(dir, fileName(next, "-"+filepath.Base(path)))
	if s.disk.MkdirAll(dir) != nil || s.disk.FS.Rename(path, to) != nil {
		logx.Warnf("removing %s, which could not be set aside: %v", path, why)
		s.remove(path)
		return
	}
	logx.Warnf("set aside %s as %s: %v", path, to, why)
	s.keepNewest(dir, append(names, filepath.Base(to)), maxAside)
}

// numbered lists a directory in the order of the numbers that its names start
// with. Times are never used for order, because a device's clock jumps.
func (s *Store) numbered(dir string) []string {
	names, _ := s.disk.FS.Names(dir) // a missing directory is an empty one
	slices.SortStableFunc(names, func(a, b string) int { return cmp.Compare(numberOf(a), numberOf(b)) })
	return names
}

// numberOf returns the number that name starts with, or 0.
func numberOf(name string) int64 {
	digits := name[:len(name)-len(strings.TrimLeft(name, "0123456789"))]
	n, err := strconv.ParseInt(digits, 10, 53) // far enough from overflow, and exact in JSON
	if err != nil {
		return 0
	}
	return n
}

func fileName(number int64, suffix string) string { return fmt.Sprintf("%06d%s", number, suffix) }

// keepNewest removes all but the last limit of names, and returns those.
func (s *Store) keepNewest(dir string, names []string, limit int) []string {
	excess := max(len(names)-limit, 0)
	for _, name := range names[:excess] {
		s.remove(filepath.Join(dir, name))
	}
	return slices.Delete(names, 0, excess)
}

func (s *Store) remove(path string) {
	if err := s.disk.FS.RemoveAll(path); err != nil {
		logx.Warnf("%v", err)
	}
}

// openFile opens a file of the state directory, and reads past its format line.
func openFile(disk durable.Disk, path string) (durable.File, fs.FileInfo, error) {
	f, info, err := disk.OpenRegular(path)
	if err != nil {
		return nil, nil, err
	}
	line := make([]byte, len(formatLine))
	if n, _ := f.Read(line); string(line[:n]) != formatLine {
		f.Close()
		return nil, nil, errors.New("it is damaged, or in a format that this version does not know")
	}
	return f, info, nil
}
