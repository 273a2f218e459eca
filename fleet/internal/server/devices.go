package server

import (
	"net/http"
	"os"
	"runtime/debug"

	"sm-agent/fleet/internal/ddi"
)

// softMemory has the collector work harder while thousands of polls are held, where it would let the heap double.
const softMemory = 300 << 20

// withDevices serves the requests of devices, and leaves all others to next.
func (s *Server) withDevices(c Config, next http.Handler) http.Handler {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(softMemory)
	}
	s.devices = ddi.New(s.Fleet, ddi.Config{PublicURL: c.PublicURL, PollInterval: c.PollInterval, Limits: ddi.DefaultLimits})
	s.tasks = append(s.tasks, s.devices.Run)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if ddi.Serves(r) {
			s.devices.ServeHTTP(w, r)
		} else {
			next.ServeHTTP(w, r)
		}
	})
}
