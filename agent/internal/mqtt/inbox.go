package mqtt

import (
	"sync"

	paho "github.com/eclipse/paho.mqtt.golang"
)

// inboxBudget is how many bytes may wait to be handled. When it is reached, reading
// pauses until the handler has caught up. This bounds memory.
const inboxBudget = 512 << 10

// inbox passes messages from paho's reader to the handler.
type inbox struct {
	mu       sync.Mutex
	changed  sync.Cond
	messages []paho.Message
	bytes    int
	closed   bool
}

func newInbox() *inbox {
	in := new(inbox)
	in.changed.L = &in.mu
	return in
}

func memoryUse(m paho.Message) int { return 256 + len(m.Topic()) + len(m.Payload()) }

func (in *inbox) put(m paho.Message) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.messages, in.bytes = append(in.messages, m), in.bytes+memoryUse(m)
	in.changed.Broadcast()
	for in.bytes > inboxBudget && !in.closed {
		in.changed.Wait()
	}
}

// take returns the next message, or nil when the inbox is closed and empty.
func (in *inbox) take() paho.Message {
	in.mu.Lock()
	defer in.mu.Unlock()
	for len(in.messages) == 0 {
		if in.closed {
			return nil
		}
		in.changed.Wait()
	}
	m := in.messages[0]
	in.messages[0] = nil
	in.messages, in.bytes = in.messages[1:], in.bytes-memoryUse(m)
	in.changed.Broadcast()
	return m
}

func (in *inbox) close() {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.closed = true
	in.changed.Broadcast()
}
