package server

import (
	"net/http"

	"sm-agent/fleet/internal/web"
)

// mountPages takes what no other pattern does: /app/ itself would conflict with /{tenant}/controller/v1/.
func (s *Server) mountPages(mux *http.ServeMux) { mux.Handle("/", web.New(s.Fleet)) }
