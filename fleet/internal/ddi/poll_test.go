package ddi_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"sm-agent/fleet/internal/core"
	"sm-agent/fleet/internal/db"
	"sm-agent/fleet/internal/ddi"
	ft "sm-agent/fleet/internal/fleettest"
	"sm-agent/fleet/internal/server"
)

func TestIdleAnswer(t *testing.T) {
	onBoth(t, func(t *testing.T, s *site) {
		const base = "https://fleet.example/acme/controller/v1/unit-0"
		d := s.agent("unit")
		r := d.want(200, "GET", "", "")
		ft.Want(t, "body", r.body, `{"config":{"polling":{"sleep":"23:59:59"}},"_links":{"inventory":{"href":"`+base+`/inventory"},`+
			`"runFailure":{"href":"`+base+`/runFailure"}}}`)
		ft.Want(t, "headers", []string{r.header.Get("Content-Type"), r.header.Get("X-Long-Poll")}, []string{"application/json", "50"})
		d.want(304, "GET", "", "", "If-None-Match: W/"+r.header.Get("ETag"))
		d.want(405, "POST", "", "")
		d.want(404, "GET", "/installedBase/1", "")
	}, func(c *ddi.Config) { c.PublicURL, c.PollInterval = "https://fleet.example/", 48*time.Hour })
}

func TestEnrolmentAndEachChangeOfStanding(t *testing.T) {
	onBoth(t, func(t *testing.T, s *site) {
		d, pass := s.stranger("new"), "X-Provisioning-Token: "+s.Provisioning
		d.want(401, "GET", "", "")
		d.want(401, "GET", "", "", "X-Provisioning-Token: wrong")
		d.want(401, "GET", "", "", pass, "Authorization: GatewayToken "+d.token)
		d.want(401, "PUT", "/configData", "{}", pass)
		s.stranger("a%20b").want(400, "GET", "", "", pass)
		d.poll(pass)
		d.poll()
		d.want(401, "GET", "", "", pass, "Authorization: TargetToken the-token-of-another")

		id := ft.Must(s.Units(s.Ctx, s.OEM, core.UnitQuery{})).Items[0].ID
		ft.Check(t, s.BlockUnit(s.Ctx, s.OEM, id))
		d.want(403, "GET", "", "", pass)
		ft.Check(t, s.ApproveUnit(s.Ctx, s.OEM, id))
		d.poll()
		issued := ft.Must(s.IssueUnitToken(s.Ctx, s.OEM, id)).Secret
		d.want(401, "GET", "", "")
		d.token = issued
		d.poll()
		ft.Check(t, s.DeleteUnit(s.Ctx, s.OEM, id))
		d.want(401, "GET", "", "")

		ft.Check(t, s.TakeRequests(s.Ctx, s.OEM, s.OEM.OwnerID, true))
		d.want(403, "GET", "", "")
		ft.Check(t, s.ApproveUnit(s.Ctx, s.OEM, ft.Must(s.Units(s.Ctx, s.OEM, core.UnitQuery{})).Items[0].ID))
		d.poll()
	})
}

func TestOnlyTheAgentsWorkWaitsForItsAttributes(t *testing.T) {
	onBoth(t, func(t *testing.T, s *site) {
		const agent = "User-Agent: sm-agent/1.0.0"
		d := s.other("unit")
		s.launch(core.Critical)
		attributes, work := ddi.Link{Href: d.base + "/configData"}, ddi.Link{Href: d.base + "/deploymentBase/1"}
		ft.Want(t, "another client", d.poll(), links{ConfigData: attributes, DeploymentBase: work})
		ft.Want(t, "the agent", d.poll(agent), links{ConfigData: attributes})
		d.want(200, "PUT", attributes.Href, `{"id":"","status":{},"mode":"REPLACE","data":{"sm-agent":"1.0.0"}}`)
		ft.Want(t, "afterwards", d.poll(agent), links{DeploymentBase: work})
	})
}

func TestIdlePollsReadNothingAndKeepAUnitOnlineWithFewWrites(t *testing.T) {
	onBoth(t, func(t *testing.T, s *site) {
		d := s.agent("unit")
		for range 100 {
			d.poll()
		}
		ft.Check(t, s.handler.Flush(s.Ctx))
		ft.Want(t, "polls, reads and writes",
			[]float64{s.metric("polls_total"), s.metric("unit_reads_total"), s.metric("last_seen_writes_total")}, []float64{100, 1, 0})
		for range 20 {
			s.Pass(s.Config.PollInterval * 11 / 10)
			ft.Want(t, "online just before a late poll", ft.Must(s.Unit(s.Ctx, s.OEM, d.id)).Online, true)
			d.poll()
			ft.Check(t, s.handler.Flush(s.Ctx))
		}
		ft.Want(t, "writes", s.metric("last_seen_writes_total"), 10)
	})
}

func TestMemoryIsBounded(t *testing.T) {
	onBoth(t, func(t *testing.T, s *site) {
		for _, d := range []*device{s.agent("a"), s.agent("b"), s.agent("c"), s.agent("d")} {
			d.poll()
			d.poll()
		}
		ft.Want(t, "known units", s.metric("known_units"), 2)
	}, func(c *ddi.Config) { c.Limits.Known = 2 })
}

func TestWindowIsKeptForAClientThatCannot(t *testing.T) {
	onBoth(t, func(t *testing.T, s *site) {
		agent, other := s.agent("agent"), s.other("other")
		lunch := ft.Must(s.SaveSchedule(s.Ctx, s.OEM, core.Schedule{Name: "lunch", Timetable: "13:10-13:20"}))
		for _, d := range []*device{agent, other} {
			ft.Check(t, s.SetUnit(s.Ctx, s.OEM, d.id, core.UnitSettings{ScheduleID: lunch.ID, Timezone: "Europe/Berlin"}))
		}
		ft.Must(s.SetTag(s.Ctx, s.Provider, s.App.ID, core.Selection{Filter: &core.InstanceFilter{}}, "all"))
		s.Release("1", core.NewCampaign{Kind: core.SemiManual, Tag: "all"})
		s.Tick()
		_, chunk := agent.fetch()
		ft.Want(t, "metadata", chunk.Metadata,
			[]ddi.Pair{{Key: "timetable", Value: "13:10-13:20"}, {Key: "timezone", Value: "Europe/Berlin"}})
		for _, open := range []bool{false, true, false} {
			ft.Want(t, "linked at "+s.Clock().String(), other.poll().DeploymentBase.Href != "", open)
			s.Pass(10 * time.Minute)
		}
	})
}

func TestLongPoll(t *testing.T) {
	onBoth(t, func(t *testing.T, s *site) {
		d := s.agent("unit")
		ft.Want(t, "when time is up", (<-d.longPoll(1)).status, 304)

		answer := d.longPoll(50)
		s.awaitMetric("held_polls", 1)
		ft.Check(t, s.SetUnit(s.Ctx, s.OEM, d.id, core.UnitSettings{Timezone: "UTC"})) // news that changes nothing
		s.awaitMetric("unit_reads_total", 2)
		s.launch(core.Critical)
		ft.Want(t, "with work", (<-answer).links().DeploymentBase.Href, d.base+"/deploymentBase/1")

		answer = d.longPoll(50)
		s.awaitMetric("held_polls", 1)
		ft.Must(s.IssueUnitToken(s.Ctx, s.OEM, d.id))
		ft.Want(t, "with its token replaced", (<-answer).status, 401)
	})
}

func TestLongPollsThatAreWokenTogetherEachGetTheirOwn(t *testing.T) {
	onBoth(t, func(t *testing.T, s *site) {
		answers := map[*device]<-chan reply{}
		for i := range 20 {
			d := s.agent(fmt.Sprint("unit", i))
			answers[d] = d.longPoll(50)
		}
		s.awaitMetric("held_polls", 20)
		k := s.launch(core.Critical)
		for d, answer := range answers {
			d.want(200, "GET", (<-answer).links().DeploymentBase.Href, "")
		}
		ft.Want(t, "figures", ft.Must(s.Campaign(s.Ctx, s.Admin, k.ID)).Groups[0].Figures, core.Figures{Installing: 20, Total: 20})
	})
}

func TestLongPollsAreBoundedAndEndWithTheServer(t *testing.T) {
	onBoth(t, func(t *testing.T, s *site) {
		first := s.agent("first").longPoll(50)
		s.awaitMetric("held_polls", 1)
		second := <-s.agent("second").longPoll(50)
		ft.Want(t, "one too many", []any{second.status, second.header.Get("X-Long-Poll")}, []any{200, ""})
		ended, end := context.WithCancel(s.Ctx)
		end()
		ft.Check(t, s.handler.Run(ended))
		ft.Want(t, "the held one", (<-first).status, 304)
	}, func(c *ddi.Config) { c.Limits.Held = 1 })
}

func TestLongPollHearsOfAnotherReplicasCriticalCampaignBeforeItsReview(t *testing.T) {
	t.Parallel()
	w := ft.NewWorld(t, ft.Postgres(t))
	replica := ft.Must(server.OpenFleet(w.Ctx, w.Config))
	t.Cleanup(replica.DB.Close)
	s, listening := serve(w, replica), make(chan struct{})
	heard := sync.OnceFunc(func() { close(listening) })
	replica.DB.OnNews(func(db.News) { heard() })
	go replica.DB.Listen(w.Ctx)
	<-listening

	d := s.agent("unit")
	answer := d.longPoll(50)
	s.awaitMetric("held_polls", 1)
	s.Release("1", core.NewCampaign{Kind: core.Critical}) // with no review
	ft.Want(t, "link", (<-answer).links().DeploymentBase.Href, d.base+"/deploymentBase/1")
}

func TestLoadIsShedWhileIdlePollsGoOn(t *testing.T) {
	onBoth(t, func(t *testing.T, s *site) {
		idle, busy, unknown := s.agent("idle"), s.agent("busy"), s.agent("unknown")
		idle.poll()
		// A listener that does not return keeps a request at the database.
		stuck, free := make(chan struct{}), make(chan struct{})
		s.DB.OnNews(func(db.News) {
			close(stuck)
			<-free
		})
		done := make(chan reply)
		go func() { done <- busy.send("PUT", "/configData", strings.NewReader(`{"data":{"a":"b"}}`)) }()
		<-stuck
		shed, polled := unknown.send("GET", "", nil), idle.send("GET", "", nil)
		close(free)
		ft.Want(t, "statuses", []int{shed.status, polled.status, (<-done).status}, []int{429, 200, 200})
		if wait := ft.Must(time.ParseDuration(shed.header.Get("Retry-After") + "s")); wait < time.Second || wait > 61*time.Second {
			t.Errorf("Retry-After is %v", wait)
		}
		unknown.poll()
	}, func(c *ddi.Config) { c.Limits.Working, c.Limits.QueueTime = 1, time.Millisecond })
}
