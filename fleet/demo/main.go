// Command demo shows sm-fleet at work, with real agents and simulated units. All that it makes is in a temporary directory.
package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"sm-agent/fleet/e2e/rig"
	"sm-agent/fleet/internal/core"
	"sm-agent/fleet/internal/sim"
)

const (
	service = "telemetry"
	good    = "1.4.0"
	bad     = "1.5.0"
)

type demo struct {
	out           io.Writer
	listen        string
	units, agents int
	exit          bool

	*rig.Operator
	real []*rig.Agent
}

func main() {
	d := demo{out: os.Stdout}
	flag.StringVar(&d.listen, "listen", "127.0.0.1:0", "the server's address")
	flag.IntVar(&d.units, "units", 240, "how many units are simulated, from 60 to 900")
	flag.IntVar(&d.agents, "agents", 3, "how many real agents run, at most 20")
	flag.BoolVar(&d.exit, "exit", false, "exit after the two campaigns")
	if flag.Parse(); d.units < 60 || d.units > 900 || d.agents < 0 || d.agents > 20 {
		flag.Usage()
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	if err := d.run(ctx); err != nil && ctx.Err() == nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

func (d *demo) say(format string, args ...any) { fmt.Fprintf(d.out, format+"\n", args...) }

func (d *demo) run(ctx context.Context) error {
	dir, err := os.MkdirTemp("", "sm-fleet-demo")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir) //nolint:errcheck // it is temporary
	d.say("Building sm-fleet and sm-agent ...")
	serverBinary, err := rig.BuildServer(dir)
	if err != nil {
		return err
	}
	agentBinary, err := rig.BuildAgent(dir, "1.0.0")
	if err != nil {
		return err
	}
	server, err := rig.StartServer(ctx, serverBinary, dir, "--listen", d.listen, "--poll-interval", "2s", "--review-interval", "1s")
	if err != nil {
		return err
	}
	defer server.Kill()
	if d.Operator = rig.SetUp(ctx, server); d.Err != nil {
		return d.Err
	}
	login := fmt.Sprintf("\n    Address   %s\n    User      admin\n    Password  %s\n", d.URL, d.Password)
	d.say("%s", login)

	for i := range d.agents {
		agent, err := rig.StartAgent(agentBinary, filepath.Join(dir, fmt.Sprint("gateway-", i+1)), server, d.Provisioning)
		if err != nil {
			return err
		}
		defer agent.Kill()
		d.real = append(d.real, agent)
	}
	var crowds sync.WaitGroup
	defer crowds.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	for _, crowd := range d.crowds(server) {
		if err := crowd.Enrol(ctx); err != nil {
			return cmp.Or(d.Err, err)
		}
		crowds.Go(func() { crowd.Run(ctx) })
	}
	d.AwaitUnits(d.units + d.agents)
	d.say("%d real agents and %d simulated units have enrolled. A few of those have gone offline since.", d.agents, d.units)

	if err := d.story(); err != nil || d.exit {
		return err
	}
	d.say("\nAll keeps running until Ctrl-C. Roll back, or upload a version of your own.\n%s", login)
	<-ctx.Done()
	return nil
}

// crowds shares the simulated units among three business users.
func (d *demo) crowds(server *rig.Server) (all []*sim.Crowd) {
	for i, kind := range []struct{ businessUser, prefix string }{
		{"City buses", "bus"}, {"Harbour cranes", "crane"}, {"Parcel vans", "van"},
	} {
		id := rig.Call[core.BusinessUser](d.Operator, "POST /business-users", core.BusinessUser{OEMID: d.OEM, Name: kind.businessUser}).ID
		all = append(all, sim.New(sim.Config{
			URLs: []string{server.Tenant()}, Provisioning: d.NewProvisioningToken(kind.businessUser, id),
			Prefix: kind.prefix, Units: (d.units + i) / 3, Seed: 1, Absent: 0.04, InstallTime: 700 * time.Millisecond, LongPoll: true,
			Failures: map[string]sim.Rates{good: {Install: 0.01}, bad: {Install: 0.8, Run: 1}},
		}))
	}
	return all
}
