package unpack

import (
	"archive/tar"
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"strings"

	"sm-agent/internal/text"
)

const (
	// maxEntries counts the directories that are only implied, too.
	maxEntries = 100_000
	// maxPath leaves room for the directory's own path within the kernel's limit.
	maxPath    = 2048
	maxElement = 255
	// maxNameBytes bounds the memory for the names of directories and links.
	maxNameBytes = 4 << 20
	diskBlock    = 4096
)

// attributes are what is kept of an entry's metadata.
type attributes struct {
	mode    uint32
	modTime int64
}

// implied are the attributes of a directory that has no entry. Its time is not set.
var implied = attributes{mode: 0o755, modTime: -1}

// tree checks each entry before its output gets it. An entry is only ever put
// in a directory that the tree has made, and a directory is never replaced, so
// no write follows a link.
type tree struct {
	out     output
	options Options
	// The keys are clean paths from the top, which is ".".
	dirs     map[string]attributes
	symlinks map[string]string

	// strip is the top directory that is left out, or "".
	strip string
	// top is the first top entry, and manyTops says that there is another.
	top      string
	manyTops bool

	entries, files, nameBytes int
	size, space               int64
}

func newTree(out output, options Options) *tree {
	return &tree{out: out, options: options, dirs: map[string]attributes{".": implied}, symlinks: map[string]string{}}
}

func (t *tree) add(e *tar.Header, content io.Reader) error {
	name, err := t.place(e.Name)
	if errors.Is(err, errBesideTop) && (name == "." || isMacMetadata(name)) {
		return nil
	} else if err != nil {
		return fmt.Errorf("its name %w", err)
	}
	t.noteTop(name)
	// Set-id bits are dropped: the agent's user owns the files, and is often root.
	attrs := attributes{mode: uint32(e.Mode & 0o1777), modTime: max(e.ModTime.Unix(), 0)}
	if e.Typeflag == tar.TypeDir {
		return t.addDir(name, attrs)
	}
	if _, isDir := t.dirs[name]; isDir {
		return errors.New("it would replace a directory")
	}
	if err := t.makeDirs(path.Dir(name)); err != nil {
		return err
	}
	switch e.Typeflag {
	case tar.TypeReg:
		if err := t.countEntry(e.Size, 0); err != nil {
			return err
		}
		t.files++
		delete(t.symlinks, name)
		return t.out.file(name, attrs, content)
	case tar.TypeSymlink:
		return t.addSymlink(name, e.Linkname)
	case tar.TypeLink:
		return t.addHardLink(name, e.Linkname)
	case tar.TypeChar, tar.TypeBlock, tar.TypeFifo:
		return errors.New("it is a device or a named pipe, which is not allowed")
	case tar.TypeGNUSparse:
		return errors.New("it is stored as a sparse file, which is not supported")
	}
	return fmt.Errorf("its tar type %q is not supported", rune(e.Typeflag))
}

// localPath cleans a path from the top of the archive.
func localPath(name string) (string, error) {
	if err := checkPath(name); err != nil {
		return "", err
	} else if name[0] == '/' {
		return "", errors.New("is an absolute path, which leads out of the directory")
	}
	if strings.Contains("/"+name+"/", "/../") {
		return "", errors.New(`holds "..", which could lead out of the directory`)
	}
	return path.Clean(name), nil
}

func checkPath(name string) error {
	switch {
	case name == "" || strings.Contains(name, "\x00"):
		return errors.New("is empty, or holds a zero byte")
	case len(name) > maxPath:
		return fmt.Errorf("is longer than the limit of %d bytes", maxPath)
	}
	for element := range strings.SplitSeq(name, "/") {
		if len(element) > maxElement {
			return fmt.Errorf("has a part longer than the limit of %d bytes", maxElement)
		}
	}
	return nil
}

// countEntry counts one entry against the limits.
func (t *tree) countEntry(size int64, nameBytes int) error {
	t.entries++
	t.nameBytes += nameBytes
	t.size += size
	t.space += (max(size, 1) + diskBlock - 1) &^ (diskBlock - 1)
	if t.space > t.options.Space && t.options.Reclaimer != nil {
		t.options.Space += t.options.Reclaimer.Reclaimable()
		t.options.Reclaimer = nil
	}
	switch {
	case t.entries > maxEntries:
		return fmt.Errorf("the archive has more than the limit of %d entries", maxEntries)
	case t.nameBytes > maxNameBytes:
		return fmt.Errorf("the names of the archive's directories and links pass the limit of %s", text.Size(maxNameBytes))
	case t.options.Size > 0 && t.size > t.options.Size:
		return fmt.Errorf("the archive unpacks to more than the limit of %s (archive-max-size)", text.Size(t.options.Size))
	case t.space > t.options.Space:
		return fmt.Errorf("not enough free space: the archive needs at least %s, and there is room for %s", text.Size(t.space), text.Size(max(t.options.Space, 0)))
	}
	return nil
}

func (t *tree) addDir(name string, attrs attributes) (err error) {
	if _, known := t.dirs[name]; known {
		err = t.countEntry(0, 0)
	} else {
		err = t.makeDirs(name)
	}
	if name == "." {
		// The top is often from mktemp -d, whose mode would lock a service out.
		attrs.mode = implied.mode
	}
	attrs.mode |= 0o500 // otherwise it could not be synced
	t.dirs[name] = attrs
	return err
}

func (t *tree) makeDirs(name string) error {
	if _, known := t.dirs[name]; known {
		return nil
	}
	if _, isLink := t.symlinks[name]; isLink {
		return fmt.Errorf("it would be written through the link %s", text.Quote(name))
	}
	if err := t.countEntry(0, len(name)); err != nil {
		return err
	}
	if err := t.makeDirs(path.Dir(name)); err != nil {
		return err
	}
	t.dirs[strings.Clone(name)] = implied
	return t.out.mkdir(name)
}

func (t *tree) addSymlink(name, target string) error {
	if err := checkPath(target); err != nil {
		return fmt.Errorf("its target %s %w", text.Quote(target), err)
	}
	if err := t.countEntry(0, len(name)+len(target)); err != nil {
		return err
	}
	t.symlinks[strings.Clone(name)] = target
	return t.out.symlink(name, target)
}

func (t *tree) addHardLink(name, link string) error {
	target, err := t.place(link)
	if err != nil {
		return fmt.Errorf("its target %s %w", text.Quote(link), err)
	}
	if leadsTo, isLink := t.symlinks[target]; isLink {
		return t.addSymlink(name, leadsTo) // it is checked again in its new place
	}
	if _, inDir := t.dirs[path.Dir(target)]; !inDir {
		return errNoTarget
	}
	if err := t.countEntry(0, 0); err != nil {
		return err
	}
	delete(t.symlinks, name)
	return t.out.hardLink(name, target)
}

var errNoTarget = errors.New("it is a hard link to what is not an earlier file of the archive")

// finish does what has to wait until all entries are known.
func (t *tree) finish(ctx context.Context) error {
	if len(t.dirs) == 1 && t.files == 0 {
		return errEmpty
	}
	for name, target := range t.symlinks {
		if t.options.LinksInside && !t.staysInside(path.Dir(name), target) {
			return entryError(name, fmt.Errorf("its target %s could lead out of the directory (archive-links)", text.Quote(target)))
		}
	}
	for name, attrs := range t.dirs {
		err := context.Cause(ctx)
		if err == nil {
			err = t.out.finishDir(name, attrs)
		}
		if err != nil {
			return entryError(name, err)
		}
	}
	return nil
}

// staysInside allows ".." only out of a real directory below the top. After a
// link, ".." would start from the target of the link. If every link passes, so does
// every chain of them.
func (t *tree) staysInside(at, target string) bool {
	for element := range strings.SplitSeq(target, "/") {
		if _, isDir := t.dirs[at]; element == ".." && (!isDir || at == ".") {
			return false
		}
		at = path.Join(at, element)
	}
	return !path.IsAbs(target)
}
