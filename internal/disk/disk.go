// Package disk answers questions about the file system that holds a path.
package disk

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

const (
	tmpfsMagic   = 0x01021994
	ramfsMagic   = 0x858458f6
	overlayMagic = 0x794c7630
)

// Free returns how many bytes an ordinary user may still write under path.
func Free(path string) (int64, error) {
	var st syscall.Statfs_t
	if err := syscall.Statfs(path, &st); err != nil {
		return 0, &os.PathError{Op: "statfs", Path: path, Err: err}
	}
	return int64(st.Bavail * uint64(st.Frsize)), nil
}

// InRAM reports whether what is written under path is gone after a power cut.
// Read-only images often lay RAM over /var/lib, so for an overlay it checks the upper layer.
func InRAM(path string) bool {
	if magic(path) == overlayMagic {
		mounts, _ := os.ReadFile("/proc/self/mounts") // without it, the answer is no
		if resolved, err := filepath.EvalSymlinks(path); err == nil {
			path = upperDir(string(mounts), resolved)
		}
	}
	m := magic(path)
	return m == tmpfsMagic || m == ramfsMagic
}

// magic is unsigned, because the field is a signed 32 bits on ARM.
func magic(path string) uint32 {
	var st syscall.Statfs_t
	if syscall.Statfs(path, &st) != nil {
		return 0
	}
	return uint32(st.Type)
}

// upperDir returns where writes go for the innermost mount that holds path.
func upperDir(mounts, path string) (upper string) {
	longest := -1
	for line := range strings.Lines(mounts) {
		fields := strings.Fields(line)
		if len(fields) < 4 {
			continue
		}
		if point := strings.TrimSuffix(unescape(fields[1]), "/"); len(point) >= longest && strings.HasPrefix(path+"/", point+"/") {
			_, options, _ := strings.Cut(fields[3], "upperdir=")
			upper, _, _ = strings.Cut(options, ",")
			longest = len(point)
		}
	}
	return unescape(upper)
}

// unescape undoes the octal escapes of the mount table, such as \040 for a space.
func unescape(field string) string {
	var b []byte
	for i := 0; i < len(field); i++ {
		c := field[i]
		if c == '\\' && i+4 <= len(field) {
			if n, err := strconv.ParseUint(field[i+1:i+4], 8, 8); err == nil {
				c, i = byte(n), i+3
			}
		}
		b = append(b, c)
	}
	return string(b)
}
