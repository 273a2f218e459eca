package c8y

import (
	"context"
	"errors"
	"net/url"
	"slices"
	"strings"
	"sync"

	"sm-agent/agent"
	"sm-agent/agent/host"
	"sm-agent/agent/internal/mqtt"
	"sm-agent/fsstate"
	"sm-agent/internal/jsonx"
	"sm-agent/internal/logx"
	"sm-agent/internal/text"
	"sm-agent/proto"
)

// The mapper keeps maxRecent results in memory, each with as much of its reason as the cloud gets.
const maxRecent, maxKeptReason = 64, 500

// Commands returns the commands cert and mapper.
func Commands() []host.Command {
	if !built {
		return nil
	}
	return []host.Command{
		{Name: "cert", Summary: "make the key and certificate for Cumulocity, and print what to upload", Run: showCert},
		{Name: "mapper", Summary: "run only the Cumulocity mapper, for an agent on tedge/commands", Serve: newMapper},
	}
}

// mapper is a worker that passes operations to another agent, one at a time. It stores the operation
// and its result as the engine would. peer.go has its link to that agent.
type mapper struct {
	front       *front
	store       *fsstate.Store
	cloud, link *mqtt.Link
	// reportable wakes the delivery to the cloud, and sendable wakes the link to the agent.
	reportable, sendable mqtt.Signal

	mu      sync.Mutex
	current *fsstate.Record // Queued until the agent has sent "executing"
	// announced is Report.Announced for current: the agent has begun it, and has not gone down since.
	announced, toAnnounce bool
	list                  *agent.Report // has no status until it is answered
	types                 []string
	// recent has the latest results, since a mapper has no request log. One is sent again if the cloud still lists its operation.
	recent []agent.Report
	peer
}

func newMapper(h *host.Host) (agent.Front, error) {
	s := h.Settings
	if !s.C8y.On() || s.Broker.URL == "" {
		return nil, errors.New("the mapper needs the settings c8y and broker")
	}
	f, cloud, err := newFront(h, "-mapper-"+name)
	if err != nil {
		return nil, err
	}
	m := &mapper{front: f, store: h.Store, cloud: cloud, reportable: mqtt.NewSignal(), sendable: mqtt.NewSignal()}
	m.link = m.newLink(h)
	f.worker = m
	f.types = func() ([]string, bool) {
		m.mu.Lock()
		defer m.mu.Unlock()
		return m.types, true
	}
	var last int64
	for record := range h.Store.Records() {
		last = record.Number
	}
	if last != 0 {
		if m.current, err = h.Store.Load(last); err != nil {
			logx.Errorf("mapper: %v", err)
		} else {
			m.runnerPID = jsonx.Root(m.current.Context).String("pid")
		}
	}
	return m, nil
}

func (m *mapper) Run(ctx context.Context) {
	var links sync.WaitGroup
	links.Go(func() { m.cloud.Run(ctx) })
	m.link.Run(ctx)
	links.Wait()
}

// update changes the mapper's state, and wakes both links.
func (m *mapper) update(change func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change()
	m.reportable.Raise()
	m.sendable.Raise()
}

func (m *mapper) Submit(r agent.Request) (int64, error) {
	op := r.Operation
	if op.Kind == proto.KindList {
		m.update(func() { m.list, m.sendList = &agent.Report{Operation: op}, true })
		return 0, nil
	}
	rejection := r.Invalid
	if rejection == nil {
		rejection = op.Validate()
	}
	if rejection != nil {
		rejection = errors.New("Invalid request: " + rejection.Error())
	} else if err := m.addCredentials(&op); err != nil {
		rejection = errors.New("Nothing was changed: " + err.Error())
	}
	m.update(func() {
		m.current, m.announced = &fsstate.Record{Front: name, Phase: fsstate.Queued, Operation: op}, false
		if i := slices.IndexFunc(m.recent, func(r agent.Report) bool { return r.Operation.ID == op.ID }); i >= 0 {
			m.finishLocked(m.recent[i].Result)
		} else if rejection != nil {
			m.finishLocked(proto.Failure(rejection.Error()))
		} else if err := m.store.Save(m.current); err != nil {
			m.finishLocked(proto.Failure("Nothing was changed, because the operation could not be recorded: " + err.Error()))
		} else {
			m.sendCurrent = true
		}
	})
	return 0, nil
}

// addCredentials puts the tenant's credentials into the request, because the other agent cannot ask for
// a token. It cannot renew one either, so each operation gets a new token.
func (m *mapper) addCredentials(op *proto.Operation) error {
	m.front.tokens.last.Store(nil)
	for _, module := range op.Modules() {
		file := module.File
		if file == nil {
			continue
		}
		u, err := url.Parse(file.URL)
		if err != nil || !strings.HasPrefix(u.Scheme, "http") {
			return errors.New("the url of " + module.Name + " is not http:// or https://")
		}
		authorization, err := m.front.tokens.credentials(context.Background(), u, false)
		if bearer, ok := strings.CutPrefix(authorization, "Bearer "); ok {
			file.Bearer = bearer
		} else if authorization != "" {
			file.Username, file.Password = m.front.tokens.password()
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (m *mapper) runningLocked() bool { return m.current != nil && m.current.Phase != fsstate.Done }

func (m *mapper) finishLocked(result proto.Result) {
	op := proto.Operation{Kind: m.current.Operation.Kind, ID: m.current.Operation.ID}
	m.current.Close()
	m.current = &fsstate.Record{Number: m.current.Number, Front: name, Phase: fsstate.Done, Operation: op, Result: result}
	stored := *m.current
	m.store.SaveResult(&stored, true) // if that fails, it is still sent from memory
	m.sendCurrent = false
	logx.Infof("mapper: %v: %s %s", &op, result.Status, result.Reason)
}

func (m *mapper) Owed() (ids []proto.ID) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.current != nil {
		ids = append(ids, m.current.Operation.ID)
	}
	if m.list != nil {
		ids = append(ids, m.list.Operation.ID)
	}
	return ids
}

func (m *mapper) CatchUp(ctx context.Context, send agent.Sender) error {
	return m.deliver(ctx, send, true)
}

func (m *mapper) Deliver(ctx context.Context, send agent.Sender) error {
	return m.deliver(ctx, send, false)
}

// deliver sends reports. With catchUp, it returns once none is left and the agent is up.
func (m *mapper) deliver(ctx context.Context, send agent.Sender, catchUp bool) error {
	for ctx.Err() == nil {
		report, present := m.nextReport()
		if report != nil {
			if err := send(ctx, report); err != nil {
				return err
			}
			m.update(func() { m.deliveredLocked(report) })
			continue
		} else if catchUp && present {
			return nil
		}
		select {
		case <-m.reportable:
		case <-ctx.Done():
		}
	}
	return context.Cause(ctx)
}

func (m *mapper) nextReport() (report *agent.Report, present bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch c := m.current; {
	case m.toAnnounce:
		report = &agent.Report{Operation: c.Operation, Result: proto.Result{Status: proto.Executing}}
	case c != nil && c.Phase == fsstate.Done:
		report = &agent.Report{Number: c.Number, Operation: c.Operation, Result: c.Result, Announced: m.announced}
	case m.list != nil && m.list.Result.Status != "":
		report = m.list
	}
	return report, m.present
}

func (m *mapper) deliveredLocked(r *agent.Report) {
	switch {
	case r.Operation.Kind == proto.KindList:
		if m.list == r {
			m.list = nil
		}
	case r.Result.Status == proto.Executing:
		m.toAnnounce = false
	default:
		result := proto.Result{Status: r.Result.Status, Reason: text.Cut(r.Result.Reason, maxKeptReason)}
		m.recent = append(m.recent[max(len(m.recent)+1-maxRecent, 0):], agent.Report{Operation: r.Operation, Result: result})
		m.current.Close()
		if m.current = nil; m.store.Retire(r.Number, "", nil) != nil {
			logx.Warnf("mapper: the result of %v may be sent again after a restart", &r.Operation)
		}
	}
}
