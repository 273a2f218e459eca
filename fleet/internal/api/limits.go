package api

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"strconv"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"golang.org/x/sync/semaphore"

	"sm-agent/fleet/internal/core"
	"sm-agent/fleet/internal/limit"
)

// Limits are those of one replica.
type Limits struct {
	// Calls is for each user, and for each address that shows no token.
	Calls limit.Rate
	// These count wrong passwords. An address runs out long before a name, so that one stranger cannot keep a user out.
	LoginsByAddress, LoginsByName limit.Rate
	// Patience is how long a body of JSON may take, and how long a client may be silent in the middle of a file.
	Patience time.Duration
	// Work is how long a call may take that moves no file.
	Work time.Duration
}

// DefaultLimits are far above what the pages need.
var DefaultLimits = Limits{
	Calls:           limit.Rate{Burst: 1000, Every: 10 * time.Millisecond},
	LoginsByAddress: limit.Rate{Burst: 10, Every: time.Minute}, LoginsByName: limit.Rate{Burst: 20, Every: 30 * time.Second},
	Patience: time.Minute, Work: 2 * time.Minute,
}

type limiters struct {
	calls, loginsByAddress, loginsByName *limit.Limiter
	// hashing keeps logins from taking every core from the devices.
	hashing *semaphore.Weighted
}

func newLimiters(l Limits) limiters {
	return limiters{limit.New(l.Calls), limit.New(l.LoginsByAddress), limit.New(l.LoginsByName), semaphore.NewWeighted(1)}
}

// networkOf takes an IPv6 address with its /64, since one host can have all of that.
func networkOf(address netip.Addr) string {
	return netip.PrefixFrom(address, min(address.BitLen(), 64)).Masked().String()
}

func tooMany(what string, wait time.Duration) error {
	seconds := int((wait + time.Second - 1) / time.Second)
	return huma.ErrorWithHeaders(huma.Error429TooManyRequests(fmt.Sprintf("too many %s; try again in %d s", what, seconds)),
		http.Header{"Retry-After": {strconv.Itoa(seconds)}})
}

// tryPassword counts a try before it is made, so that many at once gain nothing, and takes back one that was not wrong.
func (r *routes) tryPassword(ctx context.Context, name string, try func() error) error {
	address := callerOf(ctx).address
	name, network := core.LoginName(name), networkOf(address)
	if wait := r.loginsByAddress.Take(network); wait > 0 {
		return tooMany("wrong passwords from this address", wait)
	} else if wait := r.loginsByName.Take(name); wait > 0 {
		r.loginsByAddress.Return(network)
		return tooMany("wrong passwords for this name", wait)
	}
	err := r.hashing.Acquire(ctx, 1)
	if err == nil {
		err = try()
		r.hashing.Release(1)
	}
	if fault := core.FaultOf(err); fault != core.Unauthorized && fault != core.Forbidden {
		r.loginsByAddress.Return(network)
		r.loginsByName.Return(name)
	} else if err := r.fleet.NoteWrongPassword(context.WithoutCancel(ctx), name, address.String()); err != nil {
		slog.Error("a failed login cannot be logged", "error", err)
	}
	return err
}
