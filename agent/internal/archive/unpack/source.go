package unpack

import (
	"archive/tar"
	"bufio"
	"bytes"
	"compress/flate"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
)

const (
	gzipMagic = "\x1f\x8b"
	// maxPadding is far more than any writer puts after the end of an archive.
	maxPadding = 16 << 20
)

// otherFormats are the formats that are likely to be given by mistake, with their first bytes.
var otherFormats = [...]struct{ magic, name string }{
	{"PK\x03\x04", "a zip archive"},
	{"\xfd7zXZ", "compressed with xz"},
	{"\x28\xb5\x2f\xfd", "compressed with zstd"},
	{"BZh", "compressed with bzip2"},
	{gzipMagic, "compressed with gzip twice"},
	{"!<arch>", "a .deb or .ipk package"},
	{"\x7fELF", "a bare program"},
	{"<", "a web page or XML"},
}

// source gives the tar stream of a file, until its context ends.
type source struct {
	ctx  context.Context
	file *bufio.Reader
	gzip *gzip.Reader // nil for a plain tar
}

// openTar detects the format from the content, since a URL need not have an extension.
func openTar(ctx context.Context, file io.Reader) (io.Reader, error) {
	s := &source{ctx: ctx, file: bufio.NewReaderSize(file, bufferSize)}
	if s.atGzip() {
		s.gzip = new(gzip.Reader)
		if err := s.nextMember(); err != nil {
			return nil, err
		}
	}
	stream := bufio.NewReader(s)
	head, err := stream.Peek(tarBlock)
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return nil, err
	case isTar(head):
		return stream, nil
	case isZero(head):
		return nil, errEmpty
	}
	for _, format := range otherFormats {
		if strings.HasPrefix(string(head), format.magic) {
			return nil, fmt.Errorf("the file is %s, and must be a .tar.gz or a .tar", format.name)
		}
	}
	return nil, errors.New("the file is not a .tar.gz or a .tar")
}

func (s *source) atGzip() bool {
	magic, _ := s.file.Peek(len(gzipMagic)) // the next read returns the error again
	return string(magic) == gzipMagic
}

// nextMember starts reading one gzip member. In multistream mode, package gzip would
// take the zeros that bsdtar writes after the last one for a damaged header.
func (s *source) nextMember() error {
	err := s.gzip.Reset(s.file)
	s.gzip.Multistream(false)
	return err
}

func (s *source) Read(p []byte) (int, error) {
	for s.ctx.Err() == nil {
		if s.gzip == nil {
			return s.file.Read(p)
		}
		n, err := s.gzip.Read(p)
		switch {
		case !errors.Is(err, io.EOF):
			return n, err
		case n > 0:
			return n, nil
		case !s.atGzip():
			if err := skipPadding(s.file); err != nil {
				return 0, err
			}
			return 0, io.EOF
		}
		if err := s.nextMember(); err != nil {
			return 0, err
		}
	}
	return 0, context.Cause(s.ctx)
}

// skipPadding reads r to its end, which is where gzip checks its sum. Anything
// but zeros would be content that is silently left out.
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

// explain rewords the errors of the decoders for the requester.
func explain(err error) error {
	_, corrupt := errors.AsType[flate.CorruptInputError](err)
	switch {
	case errors.Is(err, io.ErrUnexpectedEOF):
		return errors.New("the archive is cut short")
	case errors.Is(err, tar.ErrHeader):
		return errors.New("the archive is damaged: a tar header is not valid")
	case errors.Is(err, tar.ErrFieldTooLong):
		return errors.New("the archive is damaged: a tar header is longer than the limit of 1 MiB")
	case corrupt, errors.Is(err, gzip.ErrChecksum), errors.Is(err, gzip.ErrHeader):
		return fmt.Errorf("the archive is damaged: %w", err)
	}
	return err
}
