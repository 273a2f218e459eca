// Package tarx reads tar streams: V7, ustar, GNU and pax. It reads only what
// the agent uses, and so is a fraction of the size of archive/tar.
package tarx

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
)

// Kind is an entry's type flag.
type Kind byte

// The kinds that have a name here. Next passes on any other as it is.
const (
	File        Kind = '0'
	HardLink    Kind = '1'
	Symlink     Kind = '2'
	CharDevice  Kind = '3'
	BlockDevice Kind = '4'
	Directory   Kind = '5'
	Pipe        Kind = '6'
	// Sparse is a file with holes. Its content is given as it is stored.
	Sparse Kind = 'S'
)

const (
	blockSize = 512
	// These bound the headers that describe the next entry, each and in number.
	maxExtension  = 1 << 20
	maxExtensions = 16
)

// ErrHeader says that a header is damaged, or that the stream is not tar.
var ErrHeader = errors.New("a tar header is not valid")

// Entry describes one member.
type Entry struct {
	Kind Kind
	// Name and Link are as the archive has them, and not to be trusted.
	Name, Link string
	// Mode holds the twelve Unix permission bits.
	Mode uint32
	// Size is that of the content, and ModTime is in seconds since 1970.
	Size, ModTime int64
}

// Reader reads entries in turn.
type Reader struct {
	r io.Reader
	// left and padding are what remains of the current entry.
	left, padding int64
	block         [blockSize]byte
}

// NewReader returns a Reader that never reads ahead in r.
func NewReader(r io.Reader) *Reader { return &Reader{r: r} }

// Read reads the content of the current entry.
func (r *Reader) Read(p []byte) (int, error) {
	if r.left == 0 {
		return 0, io.EOF
	}
	n, err := r.r.Read(p[:min(int64(len(p)), r.left)])
	if r.left -= int64(n); r.left > 0 {
		err = cutShort(err)
	}
	return n, err
}

// Next moves to the next entry. It returns io.EOF at the first block of zeros.
// A stream that ends without one gives io.ErrUnexpectedEOF, since a cut between
// two entries shows in no other way.
func (r *Reader) Next() (Entry, error) {
	var extended extensions
	for range maxExtensions {
		e, err := r.header()
		switch {
		case errors.Is(err, io.EOF) && extended != (extensions{}):
			return Entry{}, io.ErrUnexpectedEOF
		case err != nil:
			return Entry{}, err
		case strings.IndexByte("xgLKV", byte(e.Kind)) < 0:
			if err := extended.apply(&e); err != nil {
				return Entry{}, err
			}
			e.settleKind()
			r.begin(e.Size)
			return e, nil
		case e.Size > maxExtension:
			return Entry{}, fmt.Errorf("%w: it is longer than the limit of 1 MiB", ErrHeader)
		}
		r.begin(e.Size)
		data, err := io.ReadAll(r)
		if err == nil {
			err = extended.add(e.Kind, data)
		}
		if err != nil {
			return Entry{}, err
		}
	}
	return Entry{}, ErrHeader
}

func (r *Reader) begin(size int64) { r.left, r.padding = size, -size&(blockSize-1) }

// header skips the rest of the current entry, and reads one header block.
func (r *Reader) header() (Entry, error) {
	b := r.block[:]
	_, err := io.CopyN(io.Discard, r.r, r.left+r.padding)
	if r.begin(0); err == nil {
		_, err = io.ReadFull(r.r, b)
	}
	if err != nil {
		return Entry{}, cutShort(err)
	}
	if r.block == [blockSize]byte{} {
		return Entry{}, io.EOF
	}
	mode, modeOK := number(b[100:108])
	size, sizeOK := number(b[124:136])
	modTime, timeOK := number(b[136:148])
	if !IsHeader(b) || !modeOK || !sizeOK || !timeOK || size < 0 {
		return Entry{}, ErrHeader
	}
	e := Entry{Kind: Kind(b[156]), Name: field(b[:100]), Link: field(b[157:257]), Mode: uint32(mode & 0o7777), Size: size, ModTime: modTime}
	// GNU's magic ends in a space, and it keeps other things where the prefix is.
	if prefix := field(b[345:500]); string(b[257:263]) == "ustar\x00" && prefix != "" {
		e.Name = prefix + "/" + e.Name
	}
	return e, nil
}

// settleKind folds the old ways to mark a file or a directory into the usual ones.
func (e *Entry) settleKind() {
	switch old := e.Kind == 0 || e.Kind == File; {
	case old && e.Size == 0 && strings.HasSuffix(e.Name, "/"):
		e.Kind = Directory
	case old, e.Kind == '7':
		e.Kind = File
	case e.Kind >= HardLink && e.Kind <= Pipe:
		e.Size = 0 // some writers give a size, but none stores content
	}
}

// IsHeader reports whether data starts with a block whose checksum is right.
func IsHeader(data []byte) bool {
	if len(data) < blockSize {
		return false
	}
	var unsigned, signed int64 // old writers added signed bytes
	for i, c := range data[:blockSize] {
		if i >= 148 && i < 156 {
			c = ' '
		}
		unsigned, signed = unsigned+int64(c), signed+int64(int8(c))
	}
	sum, ok := number(data[148:156])
	return ok && (sum == unsigned || sum == signed)
}

func field(b []byte) string {
	b, _, _ = bytes.Cut(b, []byte{0})
	return string(b)
}

// number reads octal digits or, if the top bit is set, GNU's two's complement.
// It takes 62 bits at most, so that sums of sizes do not overflow.
func number(b []byte) (int64, bool) {
	if b[0]&0x80 == 0 {
		n, err := strconv.ParseUint("0"+field(bytes.Trim(b, " \x00")), 8, 62)
		return int64(n), err == nil
	}
	n := int64(int8(b[0]<<1) >> 1)
	for _, c := range b[1:] {
		if n >= 1<<53 || n < -1<<53 {
			return 0, false
		}
		n = n<<8 | int64(c)
	}
	return n, true
}

func cutShort(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}
