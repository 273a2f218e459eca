package mqtt

import (
	"errors"
	"fmt"

	"github.com/eclipse/paho.mqtt.golang/packets"
)

// serverRefusal is the code of a CONNACK that comes in mid-session. Cumulocity ends a session
// in that way, and may leave the connection open. paho would ignore the packet.
type serverRefusal byte

const serverUnavailable serverRefusal = packets.ErrRefusedServerUnavailable

func (r serverRefusal) Error() string {
	text := fmt.Sprintf("connection lost: the server ended the session with CONNACK code %d", r)
	if meaning := packets.ConnErrors[byte(r)]; meaning != nil {
		text += ": " + meaning.Error()
	}
	return text
}

func isServerRefusal(err error) bool {
	_, ok := errors.AsType[serverRefusal](err)
	return ok
}

// checkConnAck looks at a CONNACK without consuming it. The first one is for paho to judge.
func (c *conn) checkConnAck(length uint64) error {
	if !c.connected || length != 2 {
		c.connected = true
		return nil
	}
	body, err := c.in.Peek(2)
	if err != nil || body[1] == packets.Accepted {
		return err
	}
	if err = serverRefusal(body[1]); c.onRefusal != nil {
		c.onRefusal(err)
	}
	return err
}
