// Package jobs has River run the reviews of campaigns, on whichever replica is free.
package jobs

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/riverqueue/river"
	"github.com/riverqueue/river/riverdriver"
	"github.com/riverqueue/river/riverdriver/riverpgxv5"
	"github.com/riverqueue/river/riverdriver/riversqlite"
	"github.com/riverqueue/river/rivermigrate"
	"github.com/riverqueue/river/rivertype"

	"sm-agent/fleet/internal/core"
)

const (
	// gather is how long nudges are gathered after one has gone out, so that a thousand reports are one review.
	gather = time.Second
	// keep is how long River remembers a job. Decisions are the record.
	keep = 10 * time.Minute
)

// sweepArgs is the job that finds the services to review. It makes up for any nudge or job that was lost with a replica.
type sweepArgs struct{}

func (sweepArgs) Kind() string { return "sweep" }

type reviewArgs struct{ core.Nudge }

func (reviewArgs) Kind() string { return "review" }

// client is what is used of a river.Client, whose type depends on the database.
type client interface {
	Start(context.Context) error
	StopAndCancel(context.Context) error
	Insert(context.Context, river.JobArgs, *river.InsertOpts) (*rivertype.JobInsertResult, error)
}

// Runner turns nudges and the passing of time into reviews.
type Runner struct {
	fleet *core.Fleet
	river client
	wake  chan struct{}

	mu     sync.Mutex
	nudged map[int64]bool // whether to fill, by service
	busy   map[int64]bool
}

// New migrates River's tables, and becomes the fleet's Nudge. Every running campaign is reviewed once in each period.
func New(ctx context.Context, fleet *core.Fleet, period time.Duration) (r *Runner, err error) {
	r = &Runner{fleet: fleet, wake: make(chan struct{}, 1), nudged: map[int64]bool{}, busy: map[int64]bool{}}
	workers := river.NewWorkers()
	river.AddWorker(workers, river.WorkFunc(r.sweep))
	river.AddWorker(workers, river.WorkFunc(r.review))
	config := &river.Config{
		Workers: workers, Queues: map[string]river.QueueConfig{river.QueueDefault: {MaxWorkers: 4}},
		MaxAttempts: 1, JobTimeout: 10 * time.Minute, FetchCooldown: 20 * time.Millisecond,
		CompletedJobRetentionPeriod: keep, DiscardedJobRetentionPeriod: keep,
		PeriodicJobs: []*river.PeriodicJob{river.NewPeriodicJob(river.PeriodicInterval(period),
			func() (river.JobArgs, *river.InsertOpts) { return sweepArgs{}, nil }, &river.PeriodicJobOpts{RunOnStart: true})},
	}
	if pool := fleet.DB.Pool; pool != nil {
		err = fleet.DB.Alone(ctx, func() (err error) {
			r.river, err = open(ctx, riverpgxv5.New(pool), config)
			return err
		})
	} else {
		r.river, err = open(ctx, riversqlite.New(fleet.DB.Writer.DB), config)
	}
	fleet.Nudge = r.nudge
	return r, err
}

func open[Tx any](ctx context.Context, driver riverdriver.Driver[Tx], config *river.Config) (client, error) {
	migrator, err := rivermigrate.New(driver, nil)
	if err == nil {
		_, err = migrator.Migrate(ctx, rivermigrate.DirectionUp, nil)
	}
	if err != nil {
		return nil, err
	}
	return river.NewClient(driver, config)
}

func (r *Runner) nudge(n core.Nudge) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.nudged[n.Service] = r.nudged[n.Service] || n.Fill
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

// Run works until ctx ends.
func (r *Runner) Run(ctx context.Context) error {
	if err := r.river.Start(context.WithoutCancel(ctx)); err != nil {
		return err
	}
	for {
		select {
		case <-r.wake:
			r.flush(ctx)
		case <-ctx.Done():
			stopping, cancel := context.WithTimeout(context.Background(), 5*time.Second)
			defer cancel()
			return r.river.StopAndCancel(stopping)
		}
		select {
		case <-time.After(gather):
		case <-ctx.Done():
		}
	}
}

func (r *Runner) flush(ctx context.Context) {
	r.mu.Lock()
	nudged := r.nudged
	r.nudged = map[int64]bool{}
	r.mu.Unlock()
	for service, fill := range nudged {
		if _, err := r.river.Insert(ctx, reviewArgs{core.Nudge{Service: service, Fill: fill}}, nil); err != nil && ctx.Err() == nil {
			slog.Warn("a review is put off until the next sweep", "service", service, "error", err)
		}
	}
}

func (r *Runner) sweep(ctx context.Context, _ *river.Job[sweepArgs]) error {
	services, err := r.fleet.Due(ctx)
	for _, service := range services {
		r.nudge(core.Nudge{Service: service, Fill: true})
	}
	return err
}

// review puts a service off while it is being reviewed here, so that slow reviews do not pile up.
func (r *Runner) review(ctx context.Context, job *river.Job[reviewArgs]) error {
	service := job.Args.Service
	if r.swapBusy(service, true) {
		r.nudge(job.Args.Nudge)
		return nil
	}
	defer r.swapBusy(service, false)
	err := r.fleet.Review(ctx, job.Args.Nudge)
	if err == nil || errors.Is(err, context.Canceled) || core.FaultOf(err) == core.NotFound {
		return nil
	}
	slog.Error("a review has failed, and will be repeated", "service", service, "error", err)
	return err
}

func (r *Runner) swapBusy(service int64, busy bool) (was bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	was, r.busy[service] = r.busy[service], busy
	return was
}
