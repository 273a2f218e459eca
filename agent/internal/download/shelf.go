package download

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"sm-agent/agent/settings"
	"sm-agent/internal/disk"
	"sm-agent/internal/durable"
	"sm-agent/internal/logx"
	"sm-agent/internal/text"
)

const (
	sparesDir = "spare"
	// localKey stands for the URL of a file that was copied. It is not worth a spare.
	localKey  = "local"
	maxSpares = 1000
	// headroom stays free, for the records and logs of the operation.
	headroom = 128 << 10
)

// shelf is the directory of downloads:
//
//	OPERATION/URL-MODULE/   an entry that belongs to an operation
//	spare/URL/              an entry that a later operation may take over
//
// URL and MODULE are digests. A spare's age is that of its state file.
type shelf struct {
	dir string
	mu  sync.Mutex // guards the spares; an operation's entries are its own
}

func digest(parts ...string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q", parts))
	return hex.EncodeToString(sum[:12])
}

func isDigest(s string) bool { return len(s) == 24 && strings.Trim(s, "0123456789abcdef") == "" }

func (s *shelf) operationDir(operation int64) string {
	return filepath.Join(s.dir, strconv.FormatInt(operation, 10))
}

// claim returns the directory of an operation's entry. If it is new to the
// operation, it is the spare of that URL, or else does not exist yet.
func (s *shelf) claim(operation int64, urlKey, moduleKey string, limits settings.Download) (dir string, isNew bool) {
	dir = filepath.Join(s.operationDir(operation), urlKey+"-"+moduleKey)
	if _, err := os.Lstat(dir); err == nil {
		return dir, false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	spare, ok := readSpare(filepath.Join(s.dir, sparesDir, urlKey))
	if !ok {
		return dir, true
	}
	var err error
	if spare.expired(limits.PartialMaxAge, time.Now()) {
		remove(spare.dir)
		return dir, true
	} else if spare.state.complete {
		// That was for another operation. The URL may have other content by now.
		spare.state.complete, spare.state.signature = false, nil
		err = spare.state.write(spare.dir)
	}
	if err = cmp.Or(err, durable.MkdirAll(filepath.Dir(dir))); err == nil {
		err = durable.Rename(spare.dir, dir)
	}
	if err != nil {
		logx.Warnf("the bytes kept from an earlier try cannot be used: %v", err)
	}
	return dir, true
}

func (s *shelf) release(operation int64, keep bool, limits settings.Download) {
	s.mu.Lock()
	defer s.mu.Unlock()
	dir := s.operationDir(operation)
	if keep {
		for _, name := range list(dir) {
			stamp(filepath.Join(dir, name), time.Now())
		}
		s.retireLocked(dir)
	}
	remove(dir)
	s.trimLocked(limits)
}

func (s *shelf) sweep(live func(int64) bool, limits settings.Download) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, name := range list(s.dir) {
		dir := filepath.Join(s.dir, name)
		operation, _ := strconv.ParseInt(name, 10, 64) // anything else does not lead back to its name
		switch {
		case !isDir(dir), name != sparesDir && dir != s.operationDir(operation):
			remove(dir)
		case name == sparesDir:
			tidy(dir, isDigest)
		default:
			if tidy(dir, isEntryName); !live(operation) {
				s.retireLocked(dir)
				remove(dir)
			}
		}
	}
	s.trimLocked(limits)
}

func isEntryName(name string) bool {
	urlKey, moduleKey, _ := strings.Cut(name, "-")
	return (isDigest(urlKey) || urlKey == localKey) && isDigest(moduleKey)
}

// tidy removes from a directory of entries all that is not part of one.
func tidy(parent string, fits func(name string) bool) {
	for _, name := range list(parent) {
		dir := filepath.Join(parent, name)
		entry, ok := readSpare(dir)
		if !ok || !fits(name) {
			remove(dir)
			continue
		}
		for _, inner := range list(dir) {
			if inner != stateName && inner != entry.state.name {
				remove(filepath.Join(dir, inner))
			}
		}
	}
}

// retireLocked makes spares of an operation's entries.
func (s *shelf) retireLocked(parent string) {
	for _, name := range list(parent) {
		urlKey, _, _ := strings.Cut(name, "-")
		if entry, ok := readSpare(filepath.Join(parent, name)); ok && entry.size > 0 && isDigest(urlKey) {
			to := filepath.Join(s.dir, sparesDir, urlKey)
			remove(to)
			// Nothing is synced: a spare that a power cut loses is only fetched again.
			if err := cmp.Or(os.MkdirAll(filepath.Dir(to), 0o755), os.Rename(entry.dir, to)); err != nil {
				logx.Warnf("a download cannot be kept for another try: %v", err)
			}
		}
	}
}

// trimLocked keeps the newest spares that are within the limits.
func (s *shelf) trimLocked(limits settings.Download) {
	spares, size := s.sparesLocked()
	if len(spares) == 0 {
		return
	}
	allowed, now, kept := cmp.Or(limits.PartialMaxSize, s.free()/2+size/2), time.Now(), 0
	for _, spare := range slices.Backward(spares) {
		if spare.expired(limits.PartialMaxAge, now) || spare.size > allowed || kept == maxSpares {
			remove(spare.dir)
		} else {
			allowed, kept = allowed-spare.size, kept+1
		}
	}
}

// sparesLocked returns the spares, oldest first, and their total size.
func (s *shelf) sparesLocked() (spares []*spare, size int64) {
	parent := filepath.Join(s.dir, sparesDir)
	for _, name := range list(parent) {
		if spare, ok := readSpare(filepath.Join(parent, name)); ok {
			spares, size = append(spares, &spare), size+spare.size
		} else {
			remove(spare.dir)
		}
	}
	slices.SortFunc(spares, func(a, b *spare) int { return a.stamp.Compare(b.stamp) })
	return spares, size
}

// makeRoom sees that need bytes can be written, and returns how many can. Spares
// give way, oldest first, unless even all of them would not be enough.
func (s *shelf) makeRoom(need int64) (int64, error) {
	room := s.free() - headroom
	if room >= need {
		return room, nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	spares, size := s.sparesLocked()
	if room+size < need {
		return 0, fmt.Errorf("not enough space in %s: %s more is needed, and %s is free", s.dir, text.Size(need), text.Size(max(room+size, 0)))
	}
	// Some file systems are slow to show freed space, so it is counted and not asked for.
	for i := 0; room < need; i++ {
		remove(spares[i].dir)
		room += spares[i].size
	}
	return room, nil
}

// dropSpares reports whether there were any.
func (s *shelf) dropSpares() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	dir := filepath.Join(s.dir, sparesDir)
	defer remove(dir)
	return len(list(dir)) > 0
}

// free returns the free space. Where that is not known, a write will tell.
func (s *shelf) free() int64 {
	free, err := disk.Free(s.dir)
	// A ramfs, and a tmpfs with no limit, have neither free blocks nor used ones.
	var st syscall.Statfs_t
	if err != nil || free == 0 && syscall.Statfs(s.dir, &st) == nil && st.Blocks == 0 {
		return math.MaxInt64 / 2
	}
	return free
}

func list(dir string) []string {
	entries, _ := os.ReadDir(dir) // a missing directory is an empty one
	names := make([]string, len(entries))
	for i, e := range entries {
		names[i] = e.Name()
	}
	return names
}

func isDir(path string) bool {
	info, err := os.Lstat(path)
	return err == nil && info.IsDir()
}

// remove looks first, so that an agent with nothing to remove changes nothing.
func remove(path string) {
	if _, err := os.Lstat(path); err != nil {
		return
	}
	if err := os.RemoveAll(path); err != nil {
		logx.Warnf("%v", err)
	}
}
