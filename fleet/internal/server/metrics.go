package server

import (
	"context"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"sm-agent/fleet/internal/api"
	"sm-agent/fleet/internal/core"
	"sm-agent/fleet/internal/db"
)

// AddMetricsListener has Serve answer /metrics there too, in plain HTTP and to anyone.
func (s *Server) AddMetricsListener(listener net.Listener) {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", s.metricsHandler())
	s.tasks = append(s.tasks, func(ctx context.Context) error {
		return serveHTTP(ctx, listener, withDeadlines(api.DefaultLimits, mux), nil)
	})
}

// metricsHandler gives what it can while the database is away.
func (s *Server) metricsHandler() http.Handler {
	return promhttp.HandlerFor(s.metrics, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError, MaxRequestsInFlight: 4})
}

// forAdmins is needed because the figures are those of all owners.
func (s *Server) forAdmins(next http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		switch actor, err := s.Fleet.Authenticate(r.Context(), api.TokenOf(r)); {
		case core.FaultOf(err) == core.Unauthorized:
			w.Header().Set("WWW-Authenticate", "Bearer")
			http.Error(w, "give an admin's API token", http.StatusUnauthorized)
		case err != nil:
			http.Error(w, "the database does not answer", http.StatusServiceUnavailable)
		case actor.Role != core.Admin || actor.MustChange:
			http.Error(w, "give an admin's API token", http.StatusForbidden)
		default:
			next.ServeHTTP(w, r)
		}
	}
}

func (s *Server) counted(next http.Handler) http.Handler {
	calls := prometheus.NewCounterVec(prometheus.CounterOpts{Name: "sm_fleet_api_calls_total", Help: "Calls of the API."}, []string{"code"})
	s.metrics.MustRegister(calls)
	return promhttp.InstrumentHandlerCounter(calls, next)
}

func (s *Server) collect(version string) {
	build := prometheus.GaugeOpts{Name: "sm_fleet_build_info", Help: "Always 1.", ConstLabels: prometheus.Labels{"version": version}}
	s.metrics.MustRegister(s.devices, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		prometheus.NewGaugeFunc(build, func() float64 { return 1 }), byState(s.Fleet.DB, "campaigns"), byState(s.Fleet.DB, "units"))
}

// stateCounts counts the rows of a table by state.
type stateCounts struct {
	db    *db.DB
	table string
	desc  *prometheus.Desc
}

func byState(d *db.DB, table string) stateCounts {
	return stateCounts{d, table, prometheus.NewDesc("sm_fleet_"+table, "The "+table+" of all owners.", []string{"state"}, nil)}
}

func (c stateCounts) Describe(to chan<- *prometheus.Desc) { to <- c.desc }

func (c stateCounts) Collect(to chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	var counts []core.Tally
	if err := c.db.Select(ctx, &counts, "SELECT state AS value, count(*) AS count FROM "+c.table+" GROUP BY 1"); err != nil {
		to <- prometheus.NewInvalidMetric(c.desc, err)
	}
	for _, state := range counts {
		to <- prometheus.MustNewConstMetric(c.desc, prometheus.GaugeValue, float64(state.Count), state.Value)
	}
}
