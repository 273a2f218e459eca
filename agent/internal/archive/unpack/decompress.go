package unpack

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"compress/gzip"
	"context"
	"errors"
	"io"
)

// bsdtar pads what it writes to a pipe with zeros, after the compressed data. The
// standard library's readers would take them for a damaged header.

const (
	gzipMagic = "\x1f\x8b"
	// maxPadding is far more than any writer puts after the end of an archive.
	maxPadding = 16 << 20
)

// gzipReader reads any number of gzip members, and then padding.
type gzipReader struct {
	ctx    context.Context
	file   *bufio.Reader
	member gzip.Reader
}

func newGzipReader(ctx context.Context, file *bufio.Reader) (io.Reader, error) {
	r := &gzipReader{ctx: ctx, file: file}
	return r, r.nextMember()
}

func (r *gzipReader) nextMember() error {
	err := r.member.Reset(r.file)
	r.member.Multistream(false)
	return err
}

func (r *gzipReader) Read(p []byte) (int, error) {
	for r.ctx.Err() == nil {
		n, err := r.member.Read(p)
		if !errors.Is(err, io.EOF) {
			return n, err
		} else if n > 0 {
			return n, nil
		}
		if magic, _ := r.file.Peek(len(gzipMagic)); string(magic) != gzipMagic { // the next read returns the error again
			return 0, endOfData(r.file)
		}
		if err := r.nextMember(); err != nil {
			return 0, err
		}
	}
	return 0, context.Cause(r.ctx)
}

// errNoNextStream is what package bzip2 says when a whole stream is not followed by another.
const errNoNextStream = bzip2.StructuralError("bad magic value in continuation file")

// bzip2Reader reads any number of bzip2 streams, and then padding.
type bzip2Reader struct {
	file    *bufio.Reader
	streams io.Reader
}

func newBzip2Reader(file *bufio.Reader) io.Reader { return &bzip2Reader{file, bzip2.NewReader(file)} }

func (r *bzip2Reader) Read(p []byte) (int, error) {
	n, err := r.streams.Read(p)
	if errors.Is(err, errNoNextStream) {
		r.streams = bytes.NewReader(nil)
		return n, endOfData(r.file)
	}
	return n, err
}

// endOfData returns io.EOF if the rest of r is padding.
func endOfData(r io.Reader) error {
	if err := skipPadding(r); err != nil {
		return err
	}
	return io.EOF
}

// skipPadding reads r to its end, which is where a decompressor checks its sum.
// Anything but zeros would be content that is silently left out.
func skipPadding(r io.Reader) error {
	buf := make([]byte, 4096)
	for total := 0; ; {
		n, err := r.Read(buf)
		switch total += n; {
		case !isZero(buf[:n]) || total > maxPadding:
			return errors.New("the archive is damaged: there is data after its end")
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		}
	}
}

func isZero(data []byte) bool { return bytes.Count(data, []byte{0}) == len(data) }
