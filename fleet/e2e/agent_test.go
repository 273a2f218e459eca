package e2e_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"sm-agent/fleet/e2e/rig"
	"sm-agent/fleet/internal/core"
	ft "sm-agent/fleet/internal/fleettest"
)

var agentBinary = sync.OnceValues(func() (string, error) { return rig.BuildAgent(binaries, "1.0.0") })

// site is a server with real agents, which have enrolled.
type site struct {
	*rig.Operator
	agents []*rig.Agent
	units  []core.Unit
}

func newSite(t *testing.T, agents int, settings ...string) *site {
	t.Parallel()
	// With polls an hour apart, all that happens is owed to long polls.
	server := startServer(t, t.TempDir(), "--poll-interval", "1h")
	s := &site{Operator: rig.SetUp(t.Context(), server)}
	for i := range agents {
		dir := filepath.Join(t.TempDir(), fmt.Sprint("device-", i))
		agent, err := rig.StartAgent(ft.Must(agentBinary()), dir, server, s.Provisioning, settings...)
		ft.Check(t, err)
		own(t, agent.Process)
		s.agents = append(s.agents, agent)
	}
	s.units = s.AwaitUnits(agents)
	ft.Check(t, s.Err)
	return s
}

func (s *site) addApplication(name string) int64 {
	return s.AddService(core.Service{Name: name, SoftwareType: "archive"})
}

func (s *site) release(label, script string, n core.NewCampaign) int64 {
	n.VersionID = s.AddVersion(n.ServiceID, label, rig.Application(script))
	return s.Launch(n)
}

// versions returns those on the agents' disks, sorted.
func (s *site) versions(name string) (all []string) {
	for _, agent := range s.agents {
		all = append(all, agent.Has(name))
	}
	slices.Sort(all)
	return all
}

func (s *site) awaitReason(id int64, part string) {
	s.Await(func() error {
		if k := s.Campaign(id); !strings.Contains(k.Reason, part) {
			return fmt.Errorf("campaign %d says %q, and not %q", id, k.Reason, part)
		}
		return nil
	})
}

func (s *site) awaitStatus(part string) {
	s.Await(func() error {
		status, err := rig.Run(s.agents[0].Command("status"))
		if err == nil && !strings.Contains(status, part) {
			err = fmt.Errorf("the agent's status lacks %q:\n%s", part, status)
		}
		return err
	})
}

func TestAgentsPassAGoodCanaryAndStopABadOne(t *testing.T) {
	s := newSite(t, 3)
	want(t, s.Operator, "the agent's version", s.units[0].Attributes[core.AgentAttribute], "1.0.0")
	app := s.addApplication("app")
	template := s.AddTemplate("no soak", core.Rules{Percent: 30, MinReached: 100}, core.Rules{Percent: 70, MinReached: 100})
	regular := core.NewCampaign{ServiceID: app, Kind: core.Regular, TemplateID: template}

	k := s.AwaitEnd(s.release("1", "true", regular))
	want(t, s.Operator, "installs by stage", []int64{k.Groups[0].Figures.Installed, k.Groups[1].Figures.Installed}, []int64{1, 2})
	want(t, s.Operator, "versions", s.versions("app"), []string{"1", "1", "1"})

	k = s.AwaitEnd(s.release("2", "echo no modem >&2; exit 1", regular))
	want(t, s.Operator, "the bad campaign", k.Reason, "Stopped: in stage 1, 1 of 1 units failed to install (100%), and 0% may")
	awaitAction(s.Operator, k.ID, core.Failed, "no modem")
	want(t, s.Operator, "versions", s.versions("app"), []string{"1", "1", "1"})
}

func TestAgentsRunFailureStopsACampaignInItsSoak(t *testing.T) {
	s := newSite(t, 2)
	id := s.release("1", "true", core.NewCampaign{ServiceID: s.addApplication("app"), Kind: core.Regular})
	s.awaitReason(id, "statistics are gathered")
	want(t, s.Operator, "versions", s.versions("app"), []string{"", "1"})
	canary := s.agents[slices.IndexFunc(s.agents, func(a *rig.Agent) bool { return a.Has("app") != "" })]
	ft.Must(rig.Run(canary.Command("report-failure", "app", "--message", "it has crashed")))
	s.awaitReason(id, "Stopped: in stage 1, 1 of 1 units failed to run")
	awaitAction(s.Operator, id, core.Succeeded, "it has crashed")
	want(t, s.Operator, "versions", s.versions("app"), []string{"", "1"})
}

func TestAgentKeepsItsScheduleExceptForACriticalUpdate(t *testing.T) {
	s := newSite(t, 1)
	schedule := func(name string, from time.Duration) {
		start := time.Now().UTC().Add(from)
		hours := start.Format("15:04-") + start.Add(2*time.Hour).Format("15:04")
		id := rig.Call[core.Schedule](s.Operator, "POST /schedules",
			core.Schedule{OEMID: s.OEM, Name: name, Timetable: hours, InUTC: true}).ID
		s.Do(fmt.Sprint("PUT /units/", s.units[0].ID), core.UnitSettings{ScheduleID: id})
	}
	schedule("later", 6*time.Hour)
	maps, brakes := s.addApplication("maps"), s.addApplication("brakes")
	waiting := s.release("1", "true", core.NewCampaign{ServiceID: maps, Kind: core.Regular})
	s.awaitStatus("window")

	critical := s.release("1", "true", core.NewCampaign{ServiceID: brakes, Kind: core.Critical})
	want(t, s.Operator, "the critical update", s.AwaitEnd(critical).Groups[0].Figures.Installed, 1)
	want(t, s.Operator, "brakes and maps", append(s.versions("brakes"), s.versions("maps")...), []string{"1", ""})
	awaitAction(s.Operator, waiting, core.Running, "")

	s.Do(fmt.Sprintf("POST /campaigns/%d/cancel", waiting), nil)
	awaitAction(s.Operator, waiting, core.Withdrawn, "")
	schedule("now", -time.Hour)
	awaitAction(s.Operator, s.release("2", "true", core.NewCampaign{ServiceID: maps, Kind: core.Regular}), core.Succeeded, "")
	want(t, s.Operator, "maps", s.versions("maps"), []string{"2"})
}

func TestAgentRemovesAServiceAndTellsItsInventory(t *testing.T) {
	s := newSite(t, 1)
	awaitInventory := func(want string) {
		s.Await(func() error {
			var got string
			inventory := rig.Call[core.Inventory](s.Operator, fmt.Sprintf("GET /units/%d/inventory", s.units[0].ID), nil)
			for _, group := range inventory.Software {
				for _, module := range group.Modules {
					got += fmt.Sprint(group.Type, " ", module.Name, " ", module.Version)
				}
			}
			if got != want {
				return fmt.Errorf("the inventory is %q, and not %q", got, want)
			}
			return nil
		})
	}
	app := s.addApplication("app")
	s.AwaitEnd(s.release("1", "true", core.NewCampaign{ServiceID: app, Kind: core.Critical}))
	awaitInventory("archive app 1")
	s.Do(fmt.Sprintf("POST /services/%d/remove", app), core.Selection{Filter: &core.InstanceFilter{}})
	awaitInventory("")
	want(t, s.Operator, "versions", s.versions("app"), []string{""})
}

func TestAgentUpdatesItself(t *testing.T) {
	dir := t.TempDir()
	ft.Must(rig.Run(exec.Command("minisign", "-G", "-W", "-p", dir+"/key.pub", "-s", dir+"/key")))
	s := newSite(t, 1, "trust-keys = "+dir+"/key.pub", "trial-settle = 1s")
	next := ft.Must(rig.BuildAgent(dir, "1.1.0"))
	ft.Must(rig.Run(exec.Command("minisign", "-S", "-s", dir+"/key", "-m", next)))
	file := rig.File{Name: "sm-agent", Content: ft.Must(os.ReadFile(next)), Signature: string(ft.Must(os.ReadFile(next + ".minisig")))}

	service := s.AddService(core.Service{Name: "sm-agent", SoftwareType: "sm-agent"})
	s.AddVersion(service, "1.1.0", file)
	k := s.AwaitEnd(s.Launch(core.NewCampaign{ServiceID: service, Kind: core.Critical}))
	want(t, s.Operator, "figures", k.Groups[0].Figures, core.Figures{Installed: 1, Total: 1})
	s.awaitStatus("1.1.0")
	want(t, s.Operator, "the version that it tells", s.AwaitUnits(1)[0].Attributes[core.AgentAttribute], "1.1.0")
}
