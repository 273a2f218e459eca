// Package unpack turns an untrusted .tar.gz or .tar into a directory that
// survives a power cut. No name or link in the directory leads out of it.
package unpack

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"

	"sm-agent/internal/text"
)

const bufferSize = 32 << 10

var errEmpty = errors.New("the archive is empty")

// Limits bound what one archive may unpack to.
type Limits struct {
	// Size is the sum of the files' sizes. 0 is no limit.
	Size int64
	// Space is the room on the disk, which is taken in whole blocks.
	Space int64
}

// Into unpacks archive as the new directory dir, and syncs all that is in it.
// It reads the archive twice, so that a bad one is refused before it has worn
// or filled the flash. After an error, the caller removes dir.
func Into(ctx context.Context, dir string, archive io.ReaderAt, limits Limits) error {
	// The second pass makes every check again: the file may have changed.
	for _, out := range []output{discard{}, &directory{root: dir, buffer: make([]byte, bufferSize)}} {
		if err := pass(ctx, io.NewSectionReader(archive, 0, math.MaxInt64), newTree(out, limits)); err != nil {
			return explain(err)
		}
	}
	return nil
}

func pass(ctx context.Context, archive io.Reader, t *tree) error {
	stream, err := openTar(ctx, archive)
	if err == nil {
		err = t.out.mkdir(".")
	}
	if err != nil {
		return err
	}
	for entries := newEntryReader(stream); ; {
		e, err := entries.next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
		if err = context.Cause(ctx); err == nil {
			err = t.add(e, entries)
		}
		if err != nil {
			return entryError(e.Name, err)
		}
	}
	if err := skipPadding(stream); err != nil {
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
