// Package sim has simulated units, which speak DDI as sm-agent does and install nothing.
package sim

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// Rates are the shares of units, from 0 to 1, on which a version fails.
type Rates struct{ Install, Run float64 }

// Config describes a crowd of units.
type Config struct {
	// URLs reach up to the tenant. A unit goes on to the next when one fails.
	URLs []string
	// Provisioning is the token that they enrol with.
	Provisioning string
	// The units are named Prefix-00000 and on.
	Prefix string
	Units  int
	// Seed decides, with a unit's name, all that happens to it. The order of requests does not.
	Seed uint64
	// Failures has the rates of each version. Any other works.
	Failures map[string]Rates
	// Absent is the share of units that enrol, and then stay away from Run.
	Absent float64
	// InstallTime is the mean time that an install takes.
	InstallTime time.Duration
	LongPoll    bool
	// Client may be nil.
	Client *http.Client
}

// Crowd is a number of units.
type Crowd struct {
	Units []*Unit
	// Installed, Failed and RunFailed count the reports that a server has accepted.
	Installed, Failed, RunFailed atomic.Int64

	config Config
}

// New makes units, which have yet to enrol.
func New(c Config) *Crowd {
	if c.Client == nil {
		c.Client = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: c.Units}, Timeout: 2 * time.Minute}
	}
	crowd := &Crowd{config: c}
	for i := range c.Units {
		name := fmt.Sprintf("%s-%05d", c.Prefix, i)
		u := &Unit{Name: name, Token: "simulated-token-of-" + name, crowd: crowd, server: i, sleep: time.Second}
		u.Absent = u.draw("absence") < c.Absent
		crowd.Units = append(crowd.Units, u)
	}
	return crowd
}

// draw returns a number from 0 up to 1, which is always the same for a seed, a unit and a matter.
func (u *Unit) draw(matter string) float64 {
	sum := sha256.Sum256(fmt.Append(nil, u.crowd.config.Seed, "/", u.Name, "/", matter))
	return float64(binary.BigEndian.Uint64(sum[:])>>11) / (1 << 53)
}

// Enrol has every unit enrol and send its attributes. It takes on no work.
func (c *Crowd) Enrol(ctx context.Context) error {
	return c.each(ctx, func(u *Unit) error {
		_, err := u.poll(ctx, false)
		return err
	})
}

// Step has each unit that is not absent poll once, and do what it is told.
func (c *Crowd) Step(ctx context.Context) error {
	return c.each(ctx, func(u *Unit) error {
		if u.Absent {
			return nil
		}
		return u.Step(ctx)
	})
}

func (c *Crowd) each(ctx context.Context, do func(*Unit) error) error {
	var group errgroup.Group
	group.SetLimit(8)
	for _, u := range c.Units {
		group.Go(func() error { return cmp.Or(ctx.Err(), do(u)) })
	}
	return group.Wait()
}

// Run has the units that are not absent poll until ctx ends.
func (c *Crowd) Run(ctx context.Context) {
	var running sync.WaitGroup
	for _, u := range c.Units {
		if !u.Absent {
			running.Go(func() { u.run(ctx) })
		}
	}
	running.Wait()
}
