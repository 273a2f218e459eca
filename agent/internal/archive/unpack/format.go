package unpack

import (
	"archive/tar"
	"archive/zip"
	"bufio"
	"bytes"
	"compress/bzip2"
	"compress/flate"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
)

// format is a kind of file, as an error names it.
type format string

const (
	unknownFormat format = ""
	tarFormat     format = "a tar archive"
	zipFormat     format = "a zip archive"
	gzipFormat    format = "compressed with gzip"
	bzip2Format   format = "compressed with bzip2"
	xzFormat      format = "compressed with xz"
	zstdFormat    format = "compressed with zstd"
)

const supported = "a .tar, .tar.gz, .tar.bz2, .tar.xz, .tar.zst or .zip"

// magics has the first bytes of each format, and of those that are likely to be given by mistake.
var magics = [...]struct {
	magic  string
	format format
}{
	{gzipMagic, gzipFormat},
	{"BZh", bzip2Format},
	{"\xfd7zXZ", xzFormat},
	{zstdMagic, zstdFormat},
	{"\x50\x2a\x4d\x18", zstdFormat}, // pzstd starts with a frame that decoders skip
	{"PK\x03\x04", zipFormat},
	{zipEndMagic, zipFormat},
	{"7z\xbc\xaf", "a 7z archive"},
	{"!<arch>", "a .deb or .ipk package"},
	{"\x7fELF", "a bare program"},
	{"<", "a web page or XML"},
}

// detect tells the format from the content, since a URL need not have an extension.
func detect(r *bufio.Reader) (format, error) {
	head, err := r.Peek(tarBlock)
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return unknownFormat, err
	case isTar(head): // first, since it starts with a name, which may be any of the magics
		return tarFormat, nil
	case isZero(head):
		return unknownFormat, errEmpty
	}
	for _, m := range magics {
		if bytes.HasPrefix(head, []byte(m.magic)) {
			return m.format, nil
		}
	}
	return unknownFormat, nil
}

// walk visits the entries of an archive, and checks that it is whole.
func walk(ctx context.Context, archive File, visit visitor) error {
	file := bufio.NewReaderSize(io.NewSectionReader(archive, 0, archive.Size()), bufferSize)
	outer, err := detect(file)
	if err != nil {
		return err
	}
	var content io.Reader = file
	switch outer {
	case zipFormat:
		return walkZip(ctx, archive, visit)
	case tarFormat:
	case gzipFormat:
		content, err = newGzipReader(ctx, file)
	case bzip2Format:
		content = newBzip2Reader(file)
	case zstdFormat:
		content = withoutZstdPadding(ctx, archive)
		fallthrough
	case xzFormat:
		var decompressor *toolReader
		if decompressor, err = startTool(ctx, outer, content); err == nil {
			defer decompressor.stop()
			content = decompressor
		}
	case unknownFormat:
		err = errors.New("the file is not " + supported)
	default:
		err = fmt.Errorf("the file is %s, and must be %s", outer, supported)
	}
	if err != nil {
		return err
	}

	stream := bufio.NewReader(contextReader{ctx, content})
	switch inner, err := detect(stream); {
	case err != nil:
		return err
	case inner == unknownFormat:
		return fmt.Errorf("the file is %s, but its content is not a tar archive", outer)
	case inner != tarFormat:
		return fmt.Errorf("the file is %s, but its content is %s, and must be a tar archive", outer, inner)
	}
	return walkTar(stream, visit)
}

// contextReader reads until its context ends.
type contextReader struct {
	ctx context.Context
	r   io.Reader
}

func (c contextReader) Read(p []byte) (int, error) {
	if c.ctx.Err() != nil {
		return 0, context.Cause(c.ctx)
	}
	return c.r.Read(p)
}

// explain rewords the errors of the decoders for the requester.
func explain(err error) error {
	_, badFlate := errors.AsType[flate.CorruptInputError](err)
	_, badBzip2 := errors.AsType[bzip2.StructuralError](err)
	switch {
	case errors.Is(err, io.ErrUnexpectedEOF):
		return errors.New("the archive is cut short")
	case errors.Is(err, tar.ErrHeader):
		return errors.New("the archive is damaged: a tar header is not valid")
	case errors.Is(err, tar.ErrFieldTooLong):
		return errors.New("the archive is damaged: a tar header is longer than the limit of 1 MiB")
	case badFlate, badBzip2, errors.Is(err, gzip.ErrChecksum), errors.Is(err, gzip.ErrHeader), errors.Is(err, zip.ErrChecksum), errors.Is(err, zip.ErrFormat):
		return fmt.Errorf("the archive is damaged: %w", err)
	}
	return err
}
