package disk

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
)

// The numbers of the NBD protocol, with its old-style greeting.
const (
	greetingMagic = 0x4e42444d41474943
	oldStyleMagic = 0x00420281861253
	requestMagic  = 0x25609513
	replyMagic    = 0x67446698

	hasFlags  = 1 << 0
	sendFlush = 1 << 2

	commandRead  = 0
	commandWrite = 1
	commandFlush = 3
)

type greeting struct {
	Magic, Style, Size uint64
	Flags              uint32
	_                  [124]byte
}

type request struct {
	Magic          uint32
	Flags, Command uint16
	Handle, Offset uint64
	Length         uint32
}

type reply struct {
	Magic, Error uint32
	Handle       uint64
}

// Serve answers one client until it goes. It returns an error only for a request
// that this disk does not understand.
func (d *Disk) Serve(conn io.ReadWriter) error {
	size := uint64(len(d.seen))
	// A write fails only if the client has gone, and the next read tells that.
	_ = binary.Write(conn, binary.BigEndian, greeting{Magic: greetingMagic, Style: oldStyleMagic, Size: size, Flags: hasFlags | sendFlush})
	in, out := bufio.NewReader(conn), bufio.NewWriter(conn)
	for r := (request{}); binary.Read(in, binary.BigEndian, &r) == nil; {
		if r.Magic != requestMagic || r.Flags != 0 || r.Offset > size || uint64(r.Length) > size-r.Offset {
			return fmt.Errorf("a wrong NBD request: %+v", r)
		}
		var done bool
		data := make([]byte, r.Length)
		switch r.Command {
		case commandRead:
			done = d.read(data, int(r.Offset))
		case commandWrite:
			_, err := io.ReadFull(in, data)
			done, data = err == nil && d.write(data, int(r.Offset)), nil
		case commandFlush:
			done = d.flush()
		default:
			return fmt.Errorf("an NBD command that was not offered: %+v", r)
		}
		if done {
			_ = binary.Write(out, binary.BigEndian, reply{Magic: replyMagic, Handle: r.Handle})
			_, _ = out.Write(data)
			_ = out.Flush()
		}
	}
	return nil
}
