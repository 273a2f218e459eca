package unpack

import (
	"archive/tar"
	"archive/zip"
	"compress/bzip2"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"
)

const (
	zipEncrypted   = 1  // a flag
	zipMethodBzip2 = 12 // archive/zip has no name for it
	// These are the systems whose entries have a Unix mode.
	zipMadeOnUnix, zipMadeOnMacOS = 3, 19
)

func walkZip(ctx context.Context, archive File, visit visitor) error {
	for part, err := range zipParts(archive) {
		if err != nil {
			return err
		}
		part.RegisterDecompressor(zipMethodBzip2, func(r io.Reader) io.ReadCloser { return io.NopCloser(bzip2.NewReader(r)) })
		for _, f := range part.File {
			if err := visitZipEntry(ctx, f, visit); err != nil {
				return err
			}
		}
	}
	return nil
}

func visitZipEntry(ctx context.Context, f *zip.File, visit visitor) error {
	file, err := openZipEntry(f)
	if err != nil {
		return entryError(f.Name, err)
	}
	defer file.Close()
	header, content := zipHeader(f), contextReader{ctx, file}
	if header.Typeflag == tar.TypeSymlink {
		target, err := io.ReadAll(io.LimitReader(content, maxPath+1))
		if err != nil {
			return entryError(f.Name, err)
		}
		header.Linkname = string(target)
	}
	if err := visit(header, content); err != nil || header.Typeflag == tar.TypeDir {
		return err
	}
	if _, err := io.Copy(io.Discard, content); err != nil { // the sum is checked at the end
		return entryError(f.Name, err)
	}
	return nil
}

func openZipEntry(f *zip.File) (io.ReadCloser, error) {
	if f.Flags&zipEncrypted != 0 {
		return nil, errors.New("it is encrypted, which is not supported")
	} else if f.UncompressedSize64 > maxFileSize {
		return nil, zip.ErrFormat
	}
	file, err := f.Open()
	if errors.Is(err, zip.ErrAlgorithm) {
		return nil, fmt.Errorf("its zip method %d is not supported; use deflate", f.Method)
	} else if errors.Is(err, io.EOF) {
		return nil, zip.ErrFormat
	}
	return file, err
}

func zipHeader(f *zip.File) *tar.Header {
	mode, madeOn := f.Mode(), f.CreatorVersion>>8
	h := &tar.Header{Typeflag: tar.TypeReg, Name: f.Name, Size: int64(f.UncompressedSize64), ModTime: f.Modified}
	if madeOn == zipMadeOnUnix || madeOn == zipMadeOnMacOS {
		h.Mode = int64(f.ExternalAttrs >> 16 & 0o1777)
	} else {
		h.Name = strings.ReplaceAll(h.Name, `\`, "/") // as Windows PowerShell writes them
	}
	// Without a mode of its own, archive/zip would let everyone write to an entry.
	usualMode := int64(0o644)
	switch {
	case mode.IsDir(), strings.HasSuffix(h.Name, "/"):
		h.Typeflag, usualMode = tar.TypeDir, 0o755
	case mode&fs.ModeSymlink != 0:
		h.Typeflag = tar.TypeSymlink
	case !mode.IsRegular() && h.Size == 0: // what zip has read from a pipe has the pipe's mode
		h.Typeflag = tar.TypeFifo
	}
	if h.Mode == 0 {
		h.Mode = usualMode
	}
	return h
}
