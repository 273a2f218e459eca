package fleettest

import (
	"context"
	"fmt"
	"net"
	"reflect"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"sm-agent/fleet/internal/core"
	"sm-agent/fleet/internal/server"
)

// Check ends the test if err is not nil.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Must returns a value that comes with no error.
func Must[V any](value V, err error) V {
	if err != nil {
		panic(err)
	}
	return value
}

// Want compares two values.
func Want[V any](t testing.TB, what string, got, want V) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

// WantFault checks the kind of a refusal, and that its reason holds some text.
func WantFault(t testing.TB, err error, fault core.Fault, part string) {
	t.Helper()
	if core.FaultOf(err) != fault || !strings.Contains(err.Error(), part) {
		t.Fatalf("got %v (fault %d), want fault %d and %q", err, core.FaultOf(err), fault, part)
	}
}

// World is a fleet with a provider, its partner the OEM "acme", and the service "app", to
// which the OEM is subscribed. Its clock stands still until it is moved.
type World struct {
	*core.Fleet
	T                    *testing.T
	Ctx                  context.Context
	Config               server.Config
	Admin, Provider, OEM core.Actor
	App                  core.Service
	// Provisioning is one of the OEM's provisioning tokens.
	Provisioning string

	now atomic.Int64
}

// NewWorld starts at noon on a Monday.
func NewWorld(t *testing.T, database string) *World {
	w := &World{T: t, Ctx: t.Context(), Config: server.Defaults(), Admin: core.Actor{Name: "root", Role: core.Admin}}
	w.now.Store(time.Date(2027, 3, 22, 12, 0, 0, 0, time.UTC).Unix())
	w.Config.DataDir, w.Config.Database, w.Config.Clock = t.TempDir(), database, func() time.Time { return time.Unix(w.now.Load(), 0) }
	w.Fleet = Must(server.OpenFleet(w.Ctx, w.Config))
	t.Cleanup(w.DB.Close)

	w.Provider, w.OEM = w.NewOwner(core.Provider, "apps"), w.NewOwner(core.OEM, "acme")
	Must(w.AddPartner(w.Ctx, w.OEM, core.Partner{Provider: "apps"}))
	w.App = Must(w.AddService(w.Ctx, w.Provider, core.Service{Name: "app", SoftwareType: "pkg"}))
	Must(w.Subscribe(w.Ctx, w.Provider, core.Subscription{ServiceID: w.App.ID, OEMID: w.OEM.OwnerID}, false))
	w.Provisioning = Must(w.AddProvisioningToken(w.Ctx, w.OEM, core.ProvisioningToken{Token: core.Token{Name: "factory"}})).Secret
	return w
}

// NewOwner returns a manager of a new owner, who has no login.
func (w *World) NewOwner(kind core.OwnerKind, name string) core.Actor {
	owner := Must(w.AddOwner(w.Ctx, w.Admin, core.Owner{Kind: kind, Name: name}))
	return core.Actor{Name: name + "-manager", Role: core.Manager, OwnerID: owner.ID, OwnerKind: kind, OwnerName: name}
}

// Serve returns the address of a server that runs until the test ends. It has no jobs: one
// could judge a campaign between two of a test's reports, so campaigns move by Tick alone.
func (w *World) Serve() string {
	w.Config.NoJobs = true
	listener, s := Must(net.Listen("tcp", "127.0.0.1:0")), Must(server.New(w.Ctx, w.Fleet, w.Config))
	ctx, stop := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- s.Serve(ctx, listener) }()
	w.T.Cleanup(func() {
		stop()
		Check(w.T, <-done)
	})
	return listener.Addr().String()
}

// Pass moves the clock.
func (w *World) Pass(d time.Duration) { w.now.Add(int64(d / time.Second)) }

// Tick does what the jobs do.
func (w *World) Tick() {
	for _, service := range Must(w.Due(w.Ctx)) {
		Check(w.T, w.Review(w.Ctx, core.Nudge{Service: service, Fill: true}))
	}
}

// Enrol returns n devices that run sm-agent, named from prefix-0 on. They are online.
func (w *World) Enrol(prefix string, n int) (devices []*core.Device) {
	for i := range n {
		name := fmt.Sprint(prefix, "-", i)
		d := Must(w.Admit(w.Ctx, core.Knock{Tenant: "acme", Name: name, Token: TokenOf(name), Provisioning: w.Provisioning}))
		d.Attributes = core.Attributes{core.AgentAttribute: "1.0.0", core.ArchAttribute: "armv7"}
		Check(w.T, w.SetAttributes(w.Ctx, d.ID, "replace", d.Attributes))
		devices = append(devices, &d)
	}
	return devices
}

// TokenOf returns the token that Enrol gives to a device.
func TokenOf(name string) string { return "the-token-of-unit-" + name }

// Release adds a version of App, and a campaign for it. It does not Tick.
func (w *World) Release(label string, n core.NewCampaign) core.Campaign {
	n.ServiceID, n.VersionID = w.App.ID, Must(w.AddVersion(w.Ctx, w.Provider, w.App.ID, label)).ID
	return Must(w.AddCampaign(w.Ctx, w.Provider, n))
}

// Poll has each device poll, and end the action that it is offered in the given state. It returns those that had one.
func (w *World) Poll(devices []*core.Device, outcome core.ActionState) (served []*core.Device) {
	for _, d := range devices {
		Check(w.T, w.Seen(w.Ctx, []int64{d.ID}))
		if offer := Must(w.Next(w.Ctx, d)); offer.Cancel {
			Check(w.T, w.Report(w.Ctx, d.ID, core.Feedback{Action: offer.Action, State: core.Withdrawn}))
		} else if offer.Action != 0 {
			Must(w.Fetch(w.Ctx, d, offer.Action))
			Check(w.T, w.Report(w.Ctx, d.ID, core.Feedback{Action: offer.Action, State: outcome}))
			served = append(served, d)
		}
	}
	return served
}
