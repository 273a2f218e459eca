// Package core holds the rules of the fleet, and the SQL that keeps them. It
// knows no HTTP. Its types are also the bodies of the API.
//
// Each method for people takes an Actor, and shows or changes only what is that
// actor's. The methods for devices are in enrol.go, work.go, device.go and inventory.go.
package core

import (
	"time"

	"sm-agent/fleet/internal/blob"
	"sm-agent/fleet/internal/db"
)

// Fleet is the whole of the server's data.
type Fleet struct {
	DB    *db.DB
	Blobs blob.Store
	// SpoolDir takes an upload while it is being hashed.
	SpoolDir string
	Clock    func() time.Time
	// OnlineFor is how long after it was last seen a unit counts as online.
	OnlineFor time.Duration
	// Nudge asks for Review to be called soon. A lost one only delays that.
	Nudge func(Nudge)
}

// Nudge names a service that has something to be reviewed.
type Nudge struct {
	Service int64 `json:"service"`
	// Fill says that there may be units to take in, and not only results to judge.
	Fill bool `json:"fill"`
}

func (f *Fleet) now() Time { return Time(f.Clock().Unix()) }

func (f *Fleet) onlineSince() Time { return Time(f.Clock().Add(-f.OnlineFor).Unix()) }
