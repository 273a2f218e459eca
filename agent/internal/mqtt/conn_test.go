package mqtt

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"strings"
	"testing"
	"testing/iotest"
	"time"
)

// memoryConn is a network that has a fixed input, and keeps its output.
type memoryConn struct {
	net.Conn
	in                io.Reader
	out               bytes.Buffer
	writes, deadlines int
	broken            error
}

func (m *memoryConn) Read(p []byte) (int, error) { return m.in.Read(p) }

func (m *memoryConn) SetWriteDeadline(time.Time) error { m.deadlines++; return nil }

func (m *memoryConn) Write(p []byte) (int, error) {
	if m.writes++; m.broken != nil {
		return 0, m.broken
	}
	return m.out.Write(p)
}

const pingPacket = "\xd0\x00"

// framed spells out MQTT's length, since conn takes it for a varint.
func framed(first byte, body string) string {
	header, n := []byte{first}, len(body)
	for ; n >= 128; n /= 128 {
		header = append(header, byte(n%128+128))
	}
	return string(append(header, byte(n))) + body
}

func publishPacket(qos byte, topic, payload string) string {
	head := string(binary.BigEndian.AppendUint16(nil, uint16(len(topic)))) + topic
	if qos > 0 {
		head += "\x12\x34"
	}
	return framed(packetPublish<<4|qos<<1, head+payload)
}

func withSize(size int, content string) string {
	return string(binary.BigEndian.AppendUint32(nil, uint32(size))) + content
}

// readThrough reads a stream whole and byte by byte, which must come to the same.
func readThrough(t *testing.T, stream string, limit int) (string, error) {
	t.Helper()
	got, err := io.ReadAll(newConn(&memoryConn{in: strings.NewReader(stream)}, limit))
	slow, slowErr := io.ReadAll(iotest.OneByteReader(newConn(&memoryConn{in: iotest.OneByteReader(strings.NewReader(stream))}, limit)))
	if !bytes.Equal(got, slow) || fmt.Sprint(err) != fmt.Sprint(slowErr) {
		t.Fatalf("%.80q gives %.80q, %v whole, and %.80q, %v byte by byte", stream, got, err, slow, slowErr)
	}
	return string(got), err
}

func TestConnRead(t *testing.T) {
	const payload = `{"x":"abcdefgh","status":"init","id":7}`
	ack, topic := framed(0x90, strings.Repeat("a", 1024)), strings.Repeat("t", 65535)
	for name, c := range map[string]struct {
		in, want string
		err      error
	}{
		"at the limit":     {in: publishPacket(1, "t", payload), want: publishPacket(1, "t", withSize(len(payload), payload))},
		"past the limit":   {in: publishPacket(1, "t", payload+" "), want: publishPacket(1, "t", withSize(len(payload)+1, `{"id":7,"status":"init"}`))},
		"longest topic":    {in: publishPacket(0, topic, ""), want: publishPacket(0, topic, withSize(0, ""))},
		"longest other":    {in: ack, want: ack},
		"other too long":   {in: "\x90\x81\x08", err: errMalformed},
		"length too large": {in: "\x30\x80\x80\x80\x80\x01", err: errMalformed},
		"topic overruns":   {in: "\x30\x02\x00\x01t", err: errMalformed},
		"no packet id":     {in: "\x32\x04\x00\x01t\x00", err: errMalformed},
		"oversize and cut": {in: "\x30\xff\xff\xff\x7f\x00\x01t{"},
	} {
		if c.err == nil && c.want != "" {
			c.want += pingPacket // the stream is still in step
		}
		if got, err := readThrough(t, c.in+pingPacket, len(payload)); got != c.want || !errors.Is(err, c.err) {
			t.Errorf("%s: got %.80q, %v; want %.80q, %v", name, got, err, c.want, c.err)
		}
	}
	if size, content := splitPayload([]byte(withSize(maxPacket, "{}"))); size != maxPacket || string(content) != "{}" {
		t.Errorf("splitPayload = %d, %q", size, content)
	}
}

func TestConnRandomStreams(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 100 {
		var stream, want string
		limit := r.IntN(20_000)
		for range 4 {
			// The sizes are close to the points where the length takes another byte.
			payload := strings.Repeat("x", []int{0, 110, 16_366}[r.IntN(3)]+r.IntN(20))
			qos, topic, content := byte(r.IntN(3)), strings.Repeat("t", r.IntN(5)), payload
			if len(payload) > limit {
				content = "{}"
			}
			packet := publishPacket(qos, topic, payload)
			stream += packet + pingPacket
			want += publishPacket(qos, topic, withSize(len(payload), content)) + pingPacket

			raw := &memoryConn{}
			c := newConn(raw, limit)
			c.setBody(&sizedBody{write: Text(payload), size: int64(len(payload))})
			if _, err := c.Write([]byte(publishPacket(qos, topic, ""))); err != nil || raw.out.String() != packet {
				t.Fatalf("wrote %.20q, %v; want %.20q", &raw.out, err, packet)
			}
		}
		if got, err := readThrough(t, stream, limit); err != nil || got != want {
			t.Fatalf("%.40q gives %.40q, %v; want %.40q", stream, got, err, want)
		}
	}
}

// Whatever the broker sends, each whole PUBLISH must suit splitPayload.
func FuzzConnRead(f *testing.F) {
	f.Add(pingPacket+publishPacket(0, "t", "a"), uint8(1))
	f.Add(publishPacket(1, "t", `{"id":1,"x":2}`)+"\x40\x02\x00\x01", uint8(4))
	f.Add("\x30\xff\xff\xff\x7f\x00\x00", uint8(0))
	f.Fuzz(func(t *testing.T, stream string, limit uint8) {
		out, _ := readThrough(t, stream, int(limit))
		for rest := []byte(out); len(rest) > 0; {
			first := rest[0]
			length, n := binary.Uvarint(rest[1:])
			if rest = rest[1+n:]; length > uint64(len(rest)) {
				return // the stream was cut
			}
			body := rest[:length]
			if rest = rest[length:]; first>>4 != packetPublish {
				continue
			}
			size, content := splitPayload(body[2+int(binary.BigEndian.Uint16(body))+int(min(first&6, 2)):])
			if size <= int(limit) && len(content) != size || size > int(limit) && !json.Valid(content) {
				t.Fatalf("%q gives %q for a payload of %d bytes", stream, content, size)
			}
		}
	})
}

func TestConnBodyGoesIntoTheNextPublishOnly(t *testing.T) {
	raw := &memoryConn{}
	c, empty := newConn(raw, 0), publishPacket(1, "t", "")
	c.setBody(&sizedBody{write: Text("abc"), size: 3})
	for _, packet := range []string{pingPacket, empty, empty} {
		if n, err := c.Write([]byte(packet)); n != len(packet) || err != nil {
			t.Errorf("Write(%q) = %d, %v", packet, n, err)
		}
	}
	if want := pingPacket + publishPacket(1, "t", "abc") + empty; raw.out.String() != want || raw.writes != 3 || raw.deadlines != 3 {
		t.Errorf("wrote %q in %d writes with %d deadlines", &raw.out, raw.writes, raw.deadlines)
	}
}

func TestConnStreamsALargeBody(t *testing.T) {
	const pieces, piece = 100, 8 << 10
	raw := &memoryConn{}
	c := newConn(raw, 0)
	c.setBody(&sizedBody{size: pieces * piece, write: func(w io.Writer) error {
		for i := range pieces {
			if _, err := w.Write(make([]byte, piece)); err != nil || raw.out.Len() < i*piece {
				return errors.Join(err, errors.New("the body is held back"))
			}
		}
		return nil
	}})
	_, err := c.Write([]byte(publishPacket(0, "t", "")))
	if err != nil || raw.out.String() != publishPacket(0, "t", string(make([]byte, pieces*piece))) || raw.deadlines != raw.writes {
		t.Errorf("wrote %d bytes in %d writes with %d deadlines: %v", raw.out.Len(), raw.writes, raw.deadlines, err)
	}
}

func TestConnWriteFaults(t *testing.T) {
	for _, c := range []struct {
		body   Body
		broken error
		want   string
	}{
		{body: Text("ab"), want: "changed while it was being sent"},
		{body: Text("abcd"), want: "changed while it was being sent"},
		{body: func(io.Writer) error { return errors.New("unreadable") }, want: "unreadable"},
		{body: Text("abc"), broken: errors.New("reset"), want: "reset"},
	} {
		conn := newConn(&memoryConn{broken: c.broken}, 0)
		conn.setBody(&sizedBody{write: c.body, size: 3})
		if _, err := conn.Write([]byte(publishPacket(0, "t", ""))); !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}
