// Package ddi serves devices, in hawkBit's Direct Device Integration API with the additions that sm-agent knows.
package ddi

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/semaphore"

	"sm-agent/fleet/internal/core"
)

const (
	infix = "/controller/v1/"
	// stall is how long a download may make no progress, and bodyTime how long a request's body may take.
	stall    = 2 * time.Minute
	bodyTime = 2 * time.Minute
)

// Config holds the handler's settings.
type Config struct {
	// PublicURL starts each link. If it is empty, the request tells.
	PublicURL    string
	PollInterval time.Duration
	Limits       Limits
}

// Limits bound the memory of one replica, and its load on the database.
type Limits struct {
	// Known is how many units are remembered. The polls of others are read from the database.
	Known int
	// Held is how many long polls are held. Others are answered at once, and sleep.
	Held      int64
	Downloads int64
	// Working requests use the database, while Queued ones wait for a turn for up to QueueTime. Others get 429.
	Working, Queued int64
	QueueTime       time.Duration
}

// DefaultLimits keep a replica under 512 MiB.
var DefaultLimits = Limits{Known: 250_000, Held: 5000, Downloads: 500, Working: 12, Queued: 1000, QueueTime: 5 * time.Second}

// Handler serves the paths that Serves reports.
type Handler struct {
	metrics
	fleet   *core.Fleet
	config  Config
	routes  *http.ServeMux
	memory  *memory
	seen    sightings
	polls   polls
	batches batches

	working, queued, downloads, largeBodies *semaphore.Weighted
	// stopping is closed when Run ends.
	stopping chan struct{}
}

// New returns a handler, which needs Run.
func New(fleet *core.Fleet, c Config) *Handler {
	c.PublicURL = strings.TrimRight(c.PublicURL, "/")
	h := &Handler{
		fleet: fleet, config: c, routes: http.NewServeMux(), memory: newMemory(c.Limits.Known), polls: newPolls(c.PollInterval),
		working: semaphore.NewWeighted(c.Limits.Working), queued: semaphore.NewWeighted(c.Limits.Queued),
		downloads: semaphore.NewWeighted(c.Limits.Downloads), largeBodies: semaphore.NewWeighted(4 * maxInventory),
		stopping: make(chan struct{}),
	}
	h.metrics = newMetrics(h.memory)
	fleet.DB.OnNews(h.hear)
	h.route("PUT", "configData", h.configData)
	h.route("PUT", "inventory", h.inventory)
	h.route("POST", "runFailure", h.runFailure)
	h.route("GET", "deploymentBase/{action}", h.deployment)
	h.route("POST", "deploymentBase/{action}/feedback", h.feedback(deploymentFeedback))
	h.route("GET", "cancelAction/{action}", h.cancellation)
	h.route("POST", "cancelAction/{action}/feedback", h.feedback(cancelFeedback))
	h.route("GET", "softwaremodules/{version}/artifacts/{file}", h.download)
	return h
}

// address is a device's place in a path.
type address struct{ tenant, name string }

func parsePath(path string) (a address, rest string, ok bool) {
	path = strings.TrimPrefix(path, "/")
	end := strings.IndexByte(path, '/')
	if end < 1 || !strings.HasPrefix(path[end:], infix) {
		return a, "", false
	}
	a.tenant = path[:end]
	a.name, rest, _ = strings.Cut(path[end+len(infix):], "/")
	return a, rest, true
}

// Serves reports whether a request is a device's. A pattern for these paths would overlap most others of a ServeMux.
func Serves(r *http.Request) bool {
	_, _, ok := parsePath(r.URL.Path)
	return ok
}

func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.ContentLength != 0 { // also for one that is refused, since the server reads what is left
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(bodyTime))
	}
	if a, rest, _ := parsePath(r.URL.Path); rest != "" {
		h.routes.ServeHTTP(w, r)
	} else if r.Method != http.MethodGet {
		w.Header().Set("Allow", http.MethodGet)
		http.Error(w, "a poll is a GET", http.StatusMethodNotAllowed)
	} else if err := h.poll(w, r, a); err != nil {
		h.refuse(w, r, err)
	}
}

// call is a request of a unit that has shown its token.
type call struct {
	*http.Request
	w    http.ResponseWriter
	unit *unit
}

func (h *Handler) route(method, path string, serve func(call) error) {
	h.routes.HandleFunc(method+" /{tenant}"+infix+"{name}/"+path, func(w http.ResponseWriter, r *http.Request) {
		u, err := h.identify(r, address{r.PathValue("tenant"), r.PathValue("name")}, false)
		if err == nil {
			err = serve(call{r, w, u})
		}
		if err != nil {
			h.refuse(w, r, err)
		}
	})
}

// number returns a number in the path, or 0, which nothing has.
func (c call) number(name string) int64 {
	n, err := strconv.ParseInt(c.PathValue(name), 10, 64)
	if err != nil {
		return 0
	}
	return n
}

// base returns the URL that a unit polls. It needs no escaping in JSON: the server refuses a Host that would.
func (h *Handler) base(r *http.Request, a address) string {
	scheme, host := h.config.PublicURL, ""
	if scheme == "" {
		if scheme, host = "http://", r.Host; r.TLS != nil || r.Header.Get("X-Forwarded-Proto") == "https" {
			scheme = "https://"
		}
	}
	return scheme + host + "/" + url.PathEscape(a.tenant) + infix + url.PathEscape(a.name)
}

// inTurn runs work that uses the database, or sheds it.
func (h *Handler) inTurn(ctx context.Context, work func() error) error {
	if !h.working.TryAcquire(1) {
		if !h.queued.TryAcquire(1) {
			return errBusy
		}
		ctx, cancel := context.WithTimeout(ctx, h.config.Limits.QueueTime)
		err := h.working.Acquire(ctx, 1)
		cancel()
		if h.queued.Release(1); err != nil {
			return errBusy
		}
	}
	defer h.working.Release(1)
	return work()
}

// refusal is an answer that is not the fleet's own.
type refusal struct {
	status int
	reason string
}

func (r *refusal) Error() string { return r.reason }

// SWUpdate takes 503 for a denial, so load is shed with 429.
var errBusy = &refusal{http.StatusTooManyRequests, "the server is busy"}

var statusOf = map[core.Fault]int{
	core.Invalid: http.StatusBadRequest, core.NotFound: http.StatusNotFound, core.Conflict: http.StatusConflict,
	core.Forbidden: http.StatusForbidden, core.Unauthorized: http.StatusUnauthorized,
}

func (h *Handler) refuse(w http.ResponseWriter, r *http.Request, err error) {
	status, reason := statusOf[core.FaultOf(err)], err.Error()
	if own, ok := errors.AsType[*refusal](err); ok {
		status = own.status
	} else if errors.Is(err, core.ErrEnded) {
		status = http.StatusGone
	} else if status == 0 {
		if r.Context().Err() == nil {
			slog.Error("a device's request has failed", "path", r.URL.Path, "error", err)
		}
		status, reason = http.StatusInternalServerError, "the server has failed; its log says why"
	}
	switch status {
	case http.StatusTooManyRequests: // spread, so that a crowd does not come back as one
		w.Header().Set("Retry-After", strconv.Itoa(1+rand.N(int(min(h.config.PollInterval, time.Minute)/time.Second)+1)))
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", "TargetToken")
	}
	h.refusals.WithLabelValues(strconv.Itoa(status)).Inc()
	http.Error(w, reason, status)
}
