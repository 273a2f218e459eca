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
	// keptDir is part of the stored format.
	keptDir = "spare"
	// localKey stands for the URL of a local file. A copy of one is never kept.
	localKey = "local"
	maxKept  = 1000
	// headroom stays free, for the records and logs of the operation.
	headroom = 128 << 10
)

// cache is the directory of downloads:
//
//	OPERATION/URL-MODULE/   an entry that belongs to an operation
//	spare/URL/              a kept entry, which a later operation may take over
//
// URL and MODULE are digests. A kept entry's age is that of its state file.
type cache struct {
	dir string
	mu  sync.Mutex // guards the kept entries; only an operation itself uses its entries
	// freeSpace is nil, or the function of SetFreeSpace.
	freeSpace func(dir string, need int64) int64
}

func digest(parts ...string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q", parts))
	return hex.EncodeToString(sum[:12])
}

func isDigest(s string) bool { return len(s) == 24 && strings.Trim(s, "0123456789abcdef") == "" }

func (c *cache) operationDir(operation int64) string {
	return filepath.Join(c.dir, strconv.FormatInt(operation, 10))
}

// claim returns the directory of an operation's entry. If the entry is new to the
// operation, it is the kept entry of that URL, or else it does not exist yet.
func (c *cache) claim(operation int64, urlKey, moduleKey string, limits settings.Download) (dir string, isNew bool) {
	dir = filepath.Join(c.operationDir(operation), urlKey+"-"+moduleKey)
	if _, err := os.Lstat(dir); err == nil {
		return dir, false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	kept, ok := readKept(filepath.Join(c.dir, keptDir, urlKey))
	if !ok {
		return dir, true
	}
	var err error
	if kept.expired(limits.PartialMaxAge, time.Now()) {
		remove(kept.dir)
		return dir, true
	} else if kept.state.complete {
		// It was complete for another operation. The URL may have other content by now.
		kept.state.complete, kept.state.signature = false, nil
		err = kept.state.write(kept.dir)
	}
	if err = cmp.Or(err, durable.MkdirAll(filepath.Dir(dir))); err == nil {
		err = durable.Rename(kept.dir, dir)
	}
	if err != nil {
		logx.Warnf("the bytes kept from an earlier try cannot be used: %v", err)
	}
	return dir, true
}

func (c *cache) release(operation int64, keep bool, limits settings.Download) {
	c.mu.Lock()
	defer c.mu.Unlock()
	dir := c.operationDir(operation)
	if keep {
		for _, name := range list(dir) {
			setLastUsed(filepath.Join(dir, name), time.Now())
		}
		c.keepLocked(dir)
	}
	remove(dir)
	c.trimLocked(limits)
}

func (c *cache) sweep(live func(int64) bool, limits settings.Download) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, name := range list(c.dir) {
		dir := filepath.Join(c.dir, name)
		operation, _ := strconv.ParseInt(name, 10, 64) // any other name fails the comparison below
		switch {
		case !isDir(dir), name != keptDir && dir != c.operationDir(operation):
			remove(dir)
		case name == keptDir:
			removeStrays(dir, isDigest)
		default:
			if removeStrays(dir, isEntryName); !live(operation) {
				c.keepLocked(dir)
				remove(dir)
			}
		}
	}
	c.trimLocked(limits)
}

func isEntryName(name string) bool {
	urlKey, moduleKey, _ := strings.Cut(name, "-")
	return (isDigest(urlKey) || urlKey == localKey) && isDigest(moduleKey)
}

// removeStrays removes from a directory of entries all that is not part of an entry.
func removeStrays(parent string, fits func(name string) bool) {
	for _, name := range list(parent) {
		dir := filepath.Join(parent, name)
		entry, ok := readKept(dir)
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

// keepLocked moves an operation's entries to the kept ones.
func (c *cache) keepLocked(parent string) {
	for _, name := range list(parent) {
		urlKey, _, _ := strings.Cut(name, "-")
		if entry, ok := readKept(filepath.Join(parent, name)); ok && entry.size > 0 && isDigest(urlKey) {
			to := filepath.Join(c.dir, keptDir, urlKey)
			remove(to)
			// Nothing is synced: if a power cut loses the entry, it is fetched again.
			if err := cmp.Or(os.MkdirAll(filepath.Dir(to), 0o755), os.Rename(entry.dir, to)); err != nil {
				logx.Warnf("a download cannot be kept for another try: %v", err)
			}
		}
	}
}

// trimLocked removes kept entries, oldest first, until the rest are within the limits.
func (c *cache) trimLocked(limits settings.Download) {
	allKept, size := c.listKeptLocked()
	if len(allKept) == 0 {
		return
	}
	allowed, now, count := cmp.Or(limits.PartialMaxSize, c.free()/2+size/2), time.Now(), 0
	for _, kept := range slices.Backward(allKept) {
		if kept.expired(limits.PartialMaxAge, now) || kept.size > allowed || count == maxKept {
			remove(kept.dir)
		} else {
			allowed, count = allowed-kept.size, count+1
		}
	}
}

// listKeptLocked returns the kept entries, oldest first, and their total size.
func (c *cache) listKeptLocked() (allKept []*keptEntry, size int64) {
	parent := filepath.Join(c.dir, keptDir)
	for _, name := range list(parent) {
		if kept, ok := readKept(filepath.Join(parent, name)); ok {
			allKept, size = append(allKept, &kept), size+kept.size
		} else {
			remove(kept.dir)
		}
	}
	slices.SortFunc(allKept, func(a, b *keptEntry) int { return a.lastUsed.Compare(b.lastUsed) })
	return allKept, size
}

// makeRoom ensures that need bytes can be written, and returns how many can. It
// removes kept entries, oldest first, unless even all of them would not be enough.
func (c *cache) makeRoom(need int64) (int64, error) {
	room := c.free() - headroom
	if room >= need {
		return room, nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	allKept, size := c.listKeptLocked()
	if room+size < need && c.freeSpace != nil {
		room += c.freeSpace(c.dir, need-room-size)
	}
	if room+size < need {
		return 0, fmt.Errorf("not enough space in %s: %s more is needed, and %s is free", c.dir, text.Size(need), text.Size(max(room+size, 0)))
	}
	// Some file systems are slow to show freed space, so it is counted and not asked for.
	for i := 0; room < need; i++ {
		remove(allKept[i].dir)
		room += allKept[i].size
	}
	return room, nil
}

// removeKept removes all kept entries, and reports whether there were any.
func (c *cache) removeKept() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	dir := filepath.Join(c.dir, keptDir)
	defer remove(dir)
	return len(list(dir)) > 0
}

// free returns the free space. If that is not known it returns a huge number, and a write finds the limit.
func (c *cache) free() int64 {
	free, err := disk.Free(c.dir)
	// A ramfs, and a tmpfs with no limit, have neither free blocks nor used ones.
	var st syscall.Statfs_t
	if err != nil || free == 0 && syscall.Statfs(c.dir, &st) == nil && st.Blocks == 0 {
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

// remove checks that path exists first, so that an agent with nothing to remove writes nothing.
func remove(path string) {
	if _, err := os.Lstat(path); err != nil {
		return
	}
	if err := os.RemoveAll(path); err != nil {
		logx.Warnf("%v", err)
	}
}
