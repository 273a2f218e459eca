package ddi

import "github.com/prometheus/client_golang/prometheus"

// metrics makes a Handler a prometheus.Collector.
type metrics struct {
	pollCount, reads, sightings, downloaded prometheus.Counter
	reports, refusals                       *prometheus.CounterVec
	all                                     []prometheus.Collector
}

func newMetrics(memory *memory) (m metrics) {
	opts := func(name, help string) prometheus.Opts {
		return prometheus.Opts{Namespace: "sm_fleet", Subsystem: "ddi", Name: name, Help: help}
	}
	counter := func(name, help string) prometheus.Counter {
		return prometheus.NewCounter(prometheus.CounterOpts(opts(name, help)))
	}
	m.pollCount = counter("polls_total", "Polls of devices.")
	m.reads = counter("unit_reads_total", "Times that a unit was read from the database and not from memory.")
	m.sightings = counter("last_seen_writes_total", "Units whose time of last contact was written.")
	m.downloaded = counter("download_bytes_total", "Bytes of artifacts sent.")
	m.reports = prometheus.NewCounterVec(prometheus.CounterOpts(opts("reports_total", "Feedback that was stored.")), []string{"state"})
	m.refusals = prometheus.NewCounterVec(prometheus.CounterOpts(opts("refusals_total", "Refusals; 429 is shed load.")), []string{"status"})
	m.all = []prometheus.Collector{
		m.pollCount, m.reads, m.sightings, m.downloaded, m.reports, m.refusals,
		prometheus.NewGaugeFunc(prometheus.GaugeOpts(opts("held_polls", "Long polls that are being held.")),
			func() float64 { return float64(memory.waiting.Load()) }),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts(opts("known_units", "Units in memory.")),
			func() float64 { return float64(memory.size()) }),
	}
	return m
}

// Describe implements prometheus.Collector.
func (m *metrics) Describe(to chan<- *prometheus.Desc) {
	for _, c := range m.all {
		c.Describe(to)
	}
}

// Collect implements prometheus.Collector.
func (m *metrics) Collect(to chan<- prometheus.Metric) {
	for _, c := range m.all {
		c.Collect(to)
	}
}
