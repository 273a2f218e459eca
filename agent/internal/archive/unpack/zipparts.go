package unpack

import (
	"archive/zip"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"iter"
	"math"
)

// archive/zip keeps an archive's whole central directory in memory, at about 300 bytes an entry
// and with no limit. So it is shown one part of the directory at a time, as if that were all.

const (
	zipPartBytes = 64 << 10

	// The first bytes and the fixed sizes of the records.
	zipEntryMagic, zipEntrySize         = "PK\x01\x02", 46
	zipEndMagic, zipEndSize             = "PK\x05\x06", 22
	zip64EndMagic, zip64EndSize         = "PK\x06\x06", 56
	zip64LocatorMagic, zip64LocatorSize = "PK\x06\x07", 20
)

// zipDirectory is a run of entries in the central directory.
type zipDirectory struct {
	start, end int64
	count      uint64
}

// zipParts yields readers that together have each entry once, in order.
func zipParts(archive File) iter.Seq2[*zip.Reader, error] {
	return func(yield func(*zip.Reader, error) bool) {
		rest, err := findZipDirectory(archive)
		for err == nil && rest.start < rest.end {
			var part *zip.Reader
			if part, err = rest.takePart(archive); err == nil && !yield(part, nil) {
				return
			}
		}
		if err == nil && uint16(rest.count) != 0 { // some writers let the count wrap around
			err = zip.ErrFormat
		}
		if err != nil {
			yield(nil, err)
		}
	}
}

func findZipDirectory(archive File) (d zipDirectory, err error) {
	le := binary.LittleEndian
	tail := make([]byte, min(archive.Size(), zip64LocatorSize+zipEndSize+math.MaxUint16)) // a comment may follow
	tailStart := archive.Size() - int64(len(tail))
	if _, err := archive.ReadAt(tail, tailStart); err != nil {
		return d, err
	}
	at := bytes.LastIndex(tail[:max(len(tail)-zipEndSize+len(zipEndMagic), 0)], []byte(zipEndMagic))
	if at < 0 {
		return d, io.ErrUnexpectedEOF
	}
	count, size, start := uint64(le.Uint16(tail[at+10:])), uint64(le.Uint32(tail[at+12:])), uint64(le.Uint32(tail[at+16:]))
	end := tailStart + int64(at)
	if locator := tail[max(at-zip64LocatorSize, 0):]; bytes.HasPrefix(locator, []byte(zip64LocatorMagic)) {
		var record [zip64EndSize]byte
		end = int64(le.Uint64(locator[8:]))
		if err := readZipRecord(archive, end, zip64EndMagic, record[:]); err != nil {
			return d, err
		}
		count, size, start = le.Uint64(record[32:]), le.Uint64(record[40:]), le.Uint64(record[48:])
	}
	if start > uint64(end) || size != uint64(end)-start {
		return d, zip.ErrFormat
	}
	return zipDirectory{int64(start), end, count}, nil
}

func readZipRecord(archive File, offset int64, magic string, record []byte) error {
	if offset < 0 || offset > archive.Size()-int64(len(record)) {
		return zip.ErrFormat
	} else if _, err := archive.ReadAt(record, offset); err != nil {
		return err
	} else if !bytes.HasPrefix(record, []byte(magic)) {
		return zip.ErrFormat
	}
	return nil
}

// takePart takes the first entries off d.
func (d *zipDirectory) takePart(archive File) (*zip.Reader, error) {
	le := binary.LittleEndian
	part := zipDirectory{start: d.start, end: d.start}
	var entry [zipEntrySize]byte
	for ; part.end < min(d.end, part.start+zipPartBytes); part.count++ {
		if err := readZipRecord(archive, part.end, zipEntryMagic, entry[:]); err != nil {
			return nil, err
		}
		// The name, the extra fields and the comment follow.
		part.end += zipEntrySize + int64(le.Uint16(entry[28:])) + int64(le.Uint16(entry[30:])) + int64(le.Uint16(entry[32:]))
	}
	if part.end > d.end {
		return nil, zip.ErrFormat
	}
	d.start, d.count = part.end, d.count-part.count
	view := splicedFile{archive, part.end, part.endRecords()}
	r, err := zip.NewReader(view, view.cut+int64(len(view.tail)))
	if errors.Is(err, zip.ErrInsecurePath) { // the tree checks each path
		err = nil
	}
	return r, err
}

// endRecords returns what ends an archive whose directory is d, in the form for any size.
func (d *zipDirectory) endRecords() []byte {
	le := binary.LittleEndian
	records := make([]byte, zip64EndSize+zip64LocatorSize+zipEndSize)
	end64, locator, end := records, records[zip64EndSize:], records[zip64EndSize+zip64LocatorSize:]
	copy(end64, zip64EndMagic)
	le.PutUint64(end64[32:], d.count)
	le.PutUint64(end64[40:], uint64(d.end-d.start))
	le.PutUint64(end64[48:], uint64(d.start))
	copy(locator, zip64LocatorMagic)
	le.PutUint64(locator[8:], uint64(d.end))
	le.PutUint32(locator[16:], 1) // the number of disks
	copy(end, zipEndMagic)
	le.PutUint32(end[16:], math.MaxUint32) // the start is in the zip64 record
	return records
}

// splicedFile reads as the first cut bytes of head, followed by tail.
type splicedFile struct {
	head io.ReaderAt
	cut  int64
	tail []byte
}

func (s splicedFile) ReadAt(p []byte, offset int64) (n int, err error) {
	if offset < 0 {
		return 0, zip.ErrFormat
	} else if offset < s.cut {
		if n, err = s.head.ReadAt(p[:min(int64(len(p)), s.cut-offset)], offset); err != nil || n == len(p) {
			return n, err
		}
	}
	more, err := bytes.NewReader(s.tail).ReadAt(p[n:], offset+int64(n)-s.cut)
	return n + more, err
}
