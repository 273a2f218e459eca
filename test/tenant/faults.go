package tenant

import (
	"slices"
	"strings"
)

// Direction is the way that a message goes.
type Direction int

// The directions.
const (
	FromDevice Direction = iota
	ToDevice
)

// channel is one direction, with the faults that are set for it.
type channel struct {
	faults  []fault
	holding *string // the prefix of the message from which all are held
	held    []func()
}

// fault makes a number of copies of one message.
type fault struct {
	prefix string
	copies int
}

func (ch *channel) pass(payload string, deliver func()) {
	copies := 1
	if i := slices.IndexFunc(ch.faults, func(f fault) bool { return strings.HasPrefix(payload, f.prefix) }); i >= 0 {
		copies = ch.faults[i].copies
		ch.faults = slices.Delete(ch.faults, i, i+1)
	}
	for range copies {
		if ch.holding != nil && (len(ch.held) > 0 || strings.HasPrefix(payload, *ch.holding)) {
			ch.held = append(ch.held, deliver)
		} else {
			deliver()
		}
	}
}

func (c *Tenant) channel(d Direction) *channel {
	if d == FromDevice {
		return &c.up
	}
	return &c.down
}

// Drop loses the next message that begins with prefix. Its sender cannot tell.
func (c *Tenant) Drop(d Direction, prefix string) { c.addFault(d, fault{prefix, 0}) }

// Repeat delivers the next message that begins with prefix twice.
func (c *Tenant) Repeat(d Direction, prefix string) { c.addFault(d, fault{prefix, 2}) }

func (c *Tenant) addFault(d Direction, f fault) {
	ch := c.channel(d)
	c.locked(func() { ch.faults = append(ch.faults, f) })
}

// Delay holds back the next message that begins with prefix, and all behind it, until release is called.
func (c *Tenant) Delay(d Direction, prefix string) (release func()) {
	ch := c.channel(d)
	c.locked(func() { ch.holding = &prefix })
	return func() {
		c.locked(func() {
			held := ch.held
			ch.holding, ch.held = nil, nil
			for _, deliver := range held {
				deliver()
			}
		})
	}
}

// Delayed returns how many messages Delay is holding back.
func (c *Tenant) Delayed(d Direction) (n int) {
	c.locked(func() { n = len(c.channel(d).held) })
	return n
}
