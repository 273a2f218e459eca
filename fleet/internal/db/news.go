package db

import (
	"context"
	"encoding/json"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

const (
	channel = "sm_fleet"
	// unitsPerNotice keeps a notice under PostgreSQL's 8,000 bytes.
	unitsPerNotice = 600
	quiet          = 10 * time.Second
)

// News says what a replica may no longer assume. It can come more than once.
type News struct {
	// Units may have other work, or another token.
	Units []int64
	// All stands for every unit.
	All bool
	// Critical is a critical campaign that has started, and has no units yet.
	Critical int64
}

type bus struct {
	mu        sync.Mutex
	listeners []func(News)
}

// OnNews has hear called after each commit that has news, here or in another replica. It must be quick.
func (d *DB) OnNews(hear func(News)) {
	d.bus.mu.Lock()
	defer d.bus.mu.Unlock()
	d.bus.listeners = append(d.bus.listeners, hear)
}

func (b *bus) tell(news News) {
	if !news.All && len(news.Units) == 0 && news.Critical == 0 {
		return
	}
	b.mu.Lock()
	listeners := b.listeners
	b.mu.Unlock()
	for _, hear := range listeners {
		hear(news)
	}
}

// notify is part of the transaction, so the notices go out if and only if it commits.
func (d *DB) notify(ctx context.Context, tx *Tx) error {
	if d.Pool == nil {
		return nil
	}
	var notices []News
	if tx.News.All || tx.News.Critical != 0 {
		notices = []News{{All: tx.News.All, Critical: tx.News.Critical}}
	}
	if !tx.News.All {
		for units := range slices.Chunk(tx.News.Units, unitsPerNotice) {
			notices = append(notices, News{Units: units})
		}
	}
	for _, notice := range notices {
		text, _ := json.Marshal(notice) // numbers always encode
		if _, err := tx.Exec(ctx, "SELECT pg_notify(?, ?)", channel, string(text)); err != nil {
			return err
		}
	}
	return nil
}

// Listen passes on the news of other replicas until ctx ends.
func (d *DB) Listen(ctx context.Context) {
	for d.Pool != nil && ctx.Err() == nil {
		if err := d.listen(ctx); ctx.Err() == nil {
			slog.Warn("cannot listen to the database", "error", err)
		}
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
		}
	}
}

func (d *DB) listen(ctx context.Context) error {
	conn, err := pgx.ConnectConfig(ctx, d.Pool.Config().ConnConfig)
	if err != nil {
		return err
	}
	defer conn.Close(context.WithoutCancel(ctx)) //nolint:errcheck // nothing was written
	if _, err := conn.Exec(ctx, "LISTEN "+channel); err != nil {
		return err
	}
	d.bus.tell(News{All: true}) // anything may have been missed
	for {
		notice, err := next(ctx, conn)
		if err != nil {
			return err
		}
		var news News
		if json.Unmarshal([]byte(notice.Payload), &news) != nil {
			news.All = true // a later version's
		}
		d.bus.tell(news)
	}
}

// next tries a quiet connection now and then, since one that has died in silence would leave a replica with old news.
func next(ctx context.Context, conn *pgx.Conn) (*pgconn.Notification, error) {
	for {
		waiting, cancel := context.WithTimeout(ctx, quiet)
		notice, err := conn.WaitForNotification(waiting)
		if cancel(); !pgconn.Timeout(err) || ctx.Err() != nil {
			return notice, err
		}
		trying, cancel := context.WithTimeout(ctx, quiet)
		err = conn.Ping(trying)
		if cancel(); err != nil {
			return nil, err
		}
	}
}
