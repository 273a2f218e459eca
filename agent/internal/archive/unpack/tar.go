package unpack

import (
	"archive/tar"
	"bytes"
	"errors"
	"io"
	"strings"
)

const (
	tarBlock = 512
	// maxHeaderBytes bounds all the headers of one entry together. archive/tar bounds each to 1 MiB.
	maxHeaderBytes = 4 << 20
	// maxFileSize keeps sums of sizes far from overflow.
	maxFileSize = 1 << 61
	// typeVolumeLabel is GNU tar's --label, for which archive/tar has no name.
	typeVolumeLabel = 'V'
)

var errLongHeaders = errors.New("the archive is damaged: the headers of one entry are longer than the limit of 4 MiB")

// isTar reports whether head, the first block of a stream, is a tar header.
func isTar(head []byte) bool {
	_, err := tar.NewReader(bytes.NewReader(head)).Next()
	return len(head) == tarBlock && !isZero(head) && !errors.Is(err, tar.ErrHeader)
}

func walkTar(stream io.Reader, visit visitor) error {
	for entries := newEntryReader(stream); ; {
		e, err := entries.next()
		if errors.Is(err, io.EOF) {
			return skipPadding(stream)
		} else if err != nil {
			return err
		}
		if err := visit(e, entries); err != nil {
			return err
		}
	}
}

// entryReader adds to tar.Reader what an untrusted archive needs.
type entryReader struct {
	*tar.Reader
	stream *meteredReader
}

func newEntryReader(r io.Reader) entryReader {
	stream := &meteredReader{r: r}
	return entryReader{tar.NewReader(stream), stream}
}

// next returns the next entry, or io.EOF at the archive's end marker.
func (r entryReader) next() (*tar.Header, error) {
	// The rest of the last entry is skipped first, so that only headers are metered.
	if _, err := io.Copy(io.Discard, r.Reader); err != nil {
		return nil, err
	}
	r.stream.start()
	defer r.stream.stop()
	for {
		header, err := r.Next()
		switch {
		case errors.Is(err, io.EOF) && r.stream.zeros < tarBlock:
			// archive/tar takes a cut between two entries for the end of the archive.
			return nil, io.ErrUnexpectedEOF
		case err != nil && !errors.Is(err, tar.ErrInsecurePath): // the tree checks each path
			return nil, err
		case header.Size > maxFileSize:
			return nil, tar.ErrHeader
		case header.Typeflag != tar.TypeXGlobalHeader && header.Typeflag != typeVolumeLabel:
			normalize(header)
			return header, nil
		}
	}
}

// normalize gives each kind of entry one type flag.
func normalize(h *tar.Header) {
	// A name may be part of a pax header of 1 MiB, which must not stay in memory with it.
	h.Name, h.Linkname = strings.Clone(h.Name), strings.Clone(h.Linkname)
	if h.Typeflag == tar.TypeCont {
		h.Typeflag = tar.TypeReg
	} else if h.Typeflag == tar.TypeReg && h.Size == 0 && strings.HasSuffix(h.Name, "/") {
		h.Typeflag = tar.TypeDir
	}
	for key := range h.PAXRecords {
		if strings.HasPrefix(key, "GNU.sparse.") {
			h.Typeflag = tar.TypeGNUSparse
		}
	}
}

// meteredReader watches the bytes between start and stop, and fails once they pass maxHeaderBytes.
type meteredReader struct {
	r        io.Reader
	metering bool
	// total counts the bytes since start, and zeros the zero bytes at their end.
	total, zeros int
}

func (m *meteredReader) start() { m.metering, m.total, m.zeros = true, 0, 0 }

func (m *meteredReader) stop() { m.metering = false }

func (m *meteredReader) Read(p []byte) (int, error) {
	if !m.metering {
		return m.r.Read(p)
	} else if m.total > maxHeaderBytes {
		return 0, errLongHeaders
	}
	n, err := m.r.Read(p)
	nonZero := len(bytes.TrimRight(p[:n], "\x00"))
	if nonZero > 0 {
		m.zeros = 0
	}
	m.total, m.zeros = m.total+n, m.zeros+n-nonZero
	return n, err
}
