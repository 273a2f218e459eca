package unpack

import (
	"bufio"
	"context"
	"encoding/binary"
	"io"
)

const zstdMagic = "\x28\xb5\x2f\xfd"

// withoutZstdPadding leaves out the zeros that bsdtar writes after the last frame, which zstd
// would refuse. A frame may end in zeros itself, so the frames have to be measured. A file that
// is anything but frames and zeros is returned whole, for zstd to say what is wrong with it.
func withoutZstdPadding(ctx context.Context, archive File) io.Reader {
	whole := io.NewSectionReader(archive, 0, archive.Size())
	var last [1]byte
	if _, err := archive.ReadAt(last[:], archive.Size()-1); err != nil || last[0] != 0 {
		return whole
	}
	r := bufio.NewReaderSize(contextReader{ctx, whole}, bufferSize)
	for skipZstdFrame(r) {
		end, _ := whole.Seek(0, io.SeekCurrent) // it cannot fail
		end -= int64(r.Buffered())
		if next, _ := r.Peek(1); isZero(next) {
			if skipPadding(r) == nil {
				return io.NewSectionReader(archive, 0, end)
			}
			break
		}
	}
	return io.NewSectionReader(archive, 0, archive.Size())
}

// skipZstdFrame reports whether r had a whole frame, as RFC 8878 lays it out.
func skipZstdFrame(r *bufio.Reader) bool {
	const runLengthBlock = 1
	skip := func(n int) bool {
		_, err := r.Discard(n)
		return err == nil
	}
	head, err := r.Peek(len(zstdMagic) + 1)
	if err != nil || string(head[:len(zstdMagic)]) != zstdMagic {
		return false
	}
	flags := head[len(zstdMagic)]
	contentSize, window, dictionary := [...]int{0, 2, 4, 8}[flags>>6], 1, [...]int{0, 1, 2, 4}[flags&3]
	if singleSegment := flags&0x20 != 0; singleSegment {
		contentSize, window = max(contentSize, 1), 0
	}
	for ok := skip(len(head) + window + dictionary + contentSize); ok; {
		var bytes [4]byte
		if _, err := io.ReadFull(r, bytes[:3]); err != nil {
			return false
		}
		header := binary.LittleEndian.Uint32(bytes[:])
		size := int(header >> 3)
		if header>>1&3 == runLengthBlock {
			size = 1
		}
		if ok = skip(size); ok && header&1 != 0 { // the last block
			return flags&4 == 0 || skip(4) // the checksum
		}
	}
	return false
}
