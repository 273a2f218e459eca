// Package unpack turns an untrusted tar or zip archive into a directory that
// survives a power cut. Nothing is written outside it.
package unpack

import (
	"archive/tar"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"sm-agent/internal/text"
)

const bufferSize = 32 << 10

var errEmpty = errors.New("the archive is empty")

// File is an archive, such as an *io.SectionReader.
type File interface {
	io.ReaderAt
	Size() int64
}

// Options say what one archive may unpack to, and how.
type Options struct {
	// Size is the most that the files' sizes may add up to. 0 is no limit.
	Size int64
	// Space is the room on the disk, which is taken in whole blocks.
	Space int64
	// Reclaimer, if set, is asked for more once Space is used up.
	Reclaimer Reclaimer
	// StripTop leaves out the top directory, if it is the only top entry.
	StripTop bool
	// LinksInside refuses a symbolic link that could lead out of the directory.
	LinksInside bool
}

// Reclaimer has files on the same disk that can be given up.
type Reclaimer interface {
	// Reclaimable returns how many bytes they take.
	Reclaimable() int64
	// Reclaim deletes at least need bytes of them if it can, and returns how many it did.
	Reclaim(need int64) int64
}

// Into unpacks archive as the new directory dir, and syncs all that is in it. It reads the
// archive twice, so that a bad one is refused before it has worn or filled the flash, and
// before anything is given up for it. After an error, the caller removes dir.
func Into(ctx context.Context, dir string, archive File, options Options) error {
	checked := newTree(discard{}, options)
	if err := pass(ctx, archive, checked); err != nil {
		return explain(err)
	}
	if checked.space > options.Space {
		options.Space += options.Reclaimer.Reclaim(checked.space - options.Space)
	}
	options.Reclaimer = nil
	// The second pass makes every check again: the file may have changed.
	written := newTree(&directory{root: dir, buffer: make([]byte, bufferSize)}, options)
	if options.StripTop {
		written.strip = checked.onlyTop()
	}
	return explain(pass(ctx, archive, written))
}

// visitor gets each entry of an archive. An entry of a zip archive is given a tar header too.
type visitor func(e *tar.Header, content io.Reader) error

func pass(ctx context.Context, archive File, t *tree) error {
	if err := t.out.mkdir("."); err != nil {
		return err
	}
	err := walk(ctx, archive, func(e *tar.Header, content io.Reader) (err error) {
		if err = context.Cause(ctx); err == nil {
			err = t.add(e, content)
		}
		if err != nil {
			return entryError(e.Name, err)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return t.finish(ctx)
}

// entryError names the entry in place of its path, which is a temporary one.
func entryError(name string, err error) error {
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		err = failed.Err
	}
	return fmt.Errorf("entry %s: %w", text.Quote(name), err)
}
