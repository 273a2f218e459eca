package control

import (
	"cmp"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

const (
	cachePrefix = "sm-agent-"
	// maxCaches bounds what is left when an older release has ended the operations.
	maxCaches = 8
)

// CacheDir returns the directory for the downloads of one operation, within the package manager's cache.
// They can then be deleted without touching what another operation, or anyone else, has fetched.
func CacheDir(parent string, operation int64) string {
	return filepath.Join(parent, cachePrefix+strconv.FormatInt(operation, 10))
}

// MakeCacheDir creates dir, a result of CacheDir, and deletes the oldest such directories if there are too many.
// It links the files that the cache already holds into dir, so that they are not fetched again.
func MakeCacheDir(dir string) error {
	if _, err := os.Stat(dir); err == nil {
		return nil
	}
	parent := filepath.Dir(dir)
	entries, _ := os.ReadDir(parent) // none if it is missing
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	var others []string
	for _, entry := range entries {
		switch name := entry.Name(); {
		case entry.IsDir() && strings.HasPrefix(name, cachePrefix):
			others = append(others, name)
		case strings.HasSuffix(name, ".deb"), strings.HasSuffix(name, ".ipk"):
			_ = os.Link(filepath.Join(parent, name), filepath.Join(dir, name)) // or else it is fetched
		}
	}
	slices.SortFunc(others, func(a, b string) int { return cmp.Or(len(b)-len(a), strings.Compare(b, a)) })
	for _, name := range others[min(len(others), maxCaches-1):] {
		_ = os.RemoveAll(filepath.Join(parent, name)) // the next operation tries again
	}
	return nil
}
