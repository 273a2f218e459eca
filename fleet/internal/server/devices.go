package server

import (
	"net/http"

	"sm-agent/fleet/internal/ddi"
)

// withDevices serves the requests of devices, and leaves all others to next.
func (s *Server) withDevices(c Config, next http.Handler) http.Handler {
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
