package mqtt

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"sync"
	"time"

	"sm-agent/internal/jsonx"
)

const (
	packetConnAck = 2
	packetPublish = 3
	packetSubAck  = 9
	flagDuplicate = 0x08
	// maxPacket is the largest length that MQTT can express.
	maxPacket = 1<<28 - 1
	// writeTimeout is how long one write may make no progress.
	writeTimeout = time.Minute
)

var errMalformed = errors.New("the broker sent a malformed packet")

// conn sits between paho and the network, and keeps large payloads out of
// memory, where paho would hold each one twice.
//
// Each incoming payload is prefixed with its real size. A payload over the limit is replaced by the few fields needed to refuse it.
// (paho's own limit drops the connection, so the message would be delivered for ever.) Messages that the broker kept for the session are
// marked as duplicates, because a broker that has restored an older state sends them again unmarked.
//
// For an outgoing message, paho gets an empty payload, and the real one is streamed in its place.
type conn struct {
	net.Conn
	limit int

	// Only paho's one reader uses these.
	in      *bufio.Reader
	pending []byte // to be read first
	through int    // then this many bytes of in, as they are
	backlog bool   // until the subscriptions are confirmed
	// onMessage, if set, is called for each message before any later packet is read.
	onMessage func(topic []byte, size int)
	// onRefusal, if set, is called for a serverRefusal before paho learns of it.
	onRefusal func(error)
	connected bool // whether the first CONNACK has come

	// writing keeps packets from mixing, because paho pings from another goroutine.
	writing sync.Mutex
	body    *sizedBody // the payload of the next PUBLISH
}

type sizedBody struct {
	write Body
	size  int64
}

func newConn(raw net.Conn, limit int) *conn {
	return &conn{Conn: raw, limit: limit, in: bufio.NewReaderSize(raw, 1024)}
}

func (c *conn) Read(p []byte) (int, error) {
	if len(c.pending) == 0 && c.through == 0 {
		if err := c.nextPacket(); err != nil {
			return 0, err
		}
	}
	if len(c.pending) > 0 {
		n := copy(p, c.pending)
		c.pending = c.pending[n:]
		return n, nil
	}
	n, err := c.in.Read(p[:min(len(p), c.through)])
	c.through -= n
	return n, err
}

func (c *conn) nextPacket() error {
	first, err := c.in.ReadByte()
	if err != nil {
		return err
	}
	// MQTT's length is the same encoding as Go's unsigned varint.
	length, err := binary.ReadUvarint(c.in)
	if err != nil {
		return err
	}
	if length > maxPacket || first>>4 != packetPublish && length > 1024 {
		return errMalformed
	}
	if first>>4 == packetConnAck {
		if err := c.checkConnAck(length); err != nil {
			return err
		}
	}
	if first>>4 != packetPublish {
		c.backlog = c.backlog && first>>4 != packetSubAck
		c.pending, c.through = binary.AppendUvarint([]byte{first}, length), int(length)
		return nil
	}

	head, err := c.readPublishHead(first)
	if err != nil {
		return err
	}
	size := int(length) - len(head)
	if size < 0 {
		return errMalformed
	}
	if c.onMessage != nil {
		c.onMessage(head[2:2+int(binary.BigEndian.Uint16(head))], size)
	}
	if c.backlog && first>>1&3 > 0 {
		first |= flagDuplicate
	}
	head = binary.BigEndian.AppendUint32(head, uint32(size))
	if size <= c.limit {
		c.through = size
	} else {
		skimmer := jsonx.NewSkimmer("id", "status")
		if _, err := io.CopyN(skimmer, c.in, int64(size)); err != nil {
			return err
		}
		head = append(head, skimmer.Object()...)
	}
	c.pending = append(binary.AppendUvarint([]byte{first}, uint64(len(head)+c.through)), head...)
	return nil
}

// readPublishHead reads the topic and, above QoS 0, the packet id.
func (c *conn) readPublishHead(first byte) ([]byte, error) {
	topicLength, err := c.in.Peek(2)
	if err != nil {
		return nil, err
	}
	size := 2 + int(binary.BigEndian.Uint16(topicLength))
	if qos := first >> 1 & 3; qos > 0 {
		size += 2
	}
	head := make([]byte, size)
	_, err = io.ReadFull(c.in, head)
	return head, err
}

// splitPayload undoes what Read did to a payload.
func splitPayload(payload []byte) (size int, content []byte) {
	return int(binary.BigEndian.Uint32(payload)), payload[4:]
}

func (c *conn) setBody(body *sizedBody) {
	c.writing.Lock()
	defer c.writing.Unlock()
	c.body = body
}

// Write relies on paho to write each packet in one call.
func (c *conn) Write(packet []byte) (int, error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	wire := &countingWriter{w: deadlineWriter{c.Conn}}
	if packet[0]>>4 != packetPublish || c.body == nil {
		return wire.Write(packet)
	}
	body := c.body
	c.body = nil

	length, n := binary.Uvarint(packet[1:])
	head := append(binary.AppendUvarint([]byte{packet[0]}, length+uint64(body.size)), packet[1+n:]...)
	buffered := bufio.NewWriter(wire) // so that a small message is one segment
	_, _ = buffered.Write(head)       // a buffer keeps its first error for Flush
	if err := errors.Join(body.write(buffered), buffered.Flush()); err != nil {
		return 0, err
	}
	if wire.total != int64(len(head))+body.size {
		return 0, errors.New("a payload changed while it was being sent")
	}
	return len(packet), nil
}

// countingWriter counts what is written through it.
type countingWriter struct {
	w     io.Writer
	total int64
}

func (m *countingWriter) Write(p []byte) (int, error) {
	n, err := m.w.Write(p)
	m.total += int64(n)
	return n, err
}

type deadlineWriter struct{ conn net.Conn }

func (d deadlineWriter) Write(p []byte) (int, error) {
	if err := d.conn.SetWriteDeadline(time.Now().Add(writeTimeout)); err != nil {
		return 0, err
	}
	return d.conn.Write(p)
}
