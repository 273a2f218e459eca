package control

import (
	"net/http"
	"slices"
	"strconv"
	"strings"

	"sm-agent/agent"
	"sm-agent/internal/text"
	"sm-agent/proto"
)

// route is one call. In its path, N is the number of an operation and * is a name.
type route struct {
	method, path string
	// parameters are the names that the query may have.
	parameters string
	// slow calls wait for the engine or the network, as do those with wait or follow.
	slow   bool
	handle func(*Server, *response, *request) error
}

// routesOf has a call for each kind of operation that the engine knows.
func routesOf(engine *agent.Engine) []route {
	const get, post = http.MethodGet, http.MethodPost
	routes := []route{
		{get, "status", "", false, (*Server).status},
		{get, "software", "", true, (*Server).software},
		{get, "operations/N", "wait follow after", false, (*Server).operation},
		{post, "operations/N/cancel", "", false, operationHandler((*agent.Engine).Cancel)},
		{post, "operations/N/release", "", false, operationHandler((*agent.Engine).Release)},
		{get, "operations/N/download/size", "", true, (*Server).sizes},
		{post, "operations/N/download/start", "", false, operationHandler((*agent.Engine).Download)},
		{post, "operations/N/download/pause", "", false, operationHandler((*agent.Engine).Pause)},
		{post, "operations/N/download/resume", "", false, operationHandler((*agent.Engine).Download)},
		{post, "operations/N/download/cancel", "", false, operationHandler((*agent.Engine).Cancel)},
		{post, "download/size", "", true, (*Server).size},
		{http.MethodPut, "holds/*", "ttl", false, (*Server).hold},
		{http.MethodDelete, "holds/*", "", false, (*Server).hold},
		{post, "check", "", false, (*Server).check},
		{post, "flush", "timeout", true, (*Server).flush},
		{post, "failures", "", false, (*Server).reportFailure},
		{get, "settings", "", false, (*Server).settings},
		{http.MethodPatch, "settings", "", false, (*Server).changeSettings},
		{get, "settings/*", "", false, (*Server).setting},
		{get, "events", "follow after", false, (*Server).events},
	}
	for _, kind := range engine.Kinds() {
		if kind != proto.KindList {
			slow := !engine.Changes(&proto.Operation{Kind: kind})
			routes = append(routes, route{post, string(kind), "wait follow", slow, (*Server).submit})
		}
	}
	return routes
}

// pattern returns the path as a route has it, and stores its variable part in r.
func (r *request) pattern() string {
	path, versioned := strings.CutPrefix(r.URL.Path, "/v1/")
	first, rest, _ := strings.Cut(path, "/")
	switch {
	case !versioned:
		return ""
	case first == "operations":
		digits, _, _ := strings.Cut(rest, "/")
		number, err := strconv.ParseUint(digits, 10, 63)
		if r.number = int64(number); err != nil {
			return ""
		}
		return first + "/N" + strings.TrimSuffix(rest[len(digits):], "/")
	case rest != "" && (first == "holds" || first == "settings"):
		r.name = rest
		return first + "/*"
	}
	r.name = strings.TrimSuffix(path, "/")
	return r.name
}

// route calls the handler of a request. http.ServeMux would redirect paths, and refuse in plain text.
func (s *Server) route(w *response, r *request) error {
	pattern := r.pattern()
	var allowed []string
	for _, route := range s.routes {
		if route.path == pattern && route.method == r.Method {
			return s.call(route, w, r)
		} else if route.path == pattern {
			allowed = append(allowed, route.method)
		}
	}
	if allowed == nil {
		return refuse(http.StatusNotFound, "there is no call %s; try /v1/status", text.Quote(r.URL.Path))
	}
	w.Header().Set("Allow", strings.Join(allowed, ", "))
	return refuse(http.StatusMethodNotAllowed, "%s takes %s", text.Quote(r.URL.Path), strings.Join(allowed, " or "))
}

func (s *Server) call(route route, w *response, r *request) error {
	for name := range r.query {
		if !slices.Contains(strings.Fields(route.parameters), name) {
			return refuse(http.StatusBadRequest, "this call has no parameter %s", text.Quote(name))
		}
		if value := r.query.Get(name); value != "" && (name == "wait" || name == "follow") {
			if _, err := strconv.ParseBool(value); err != nil {
				return refuse(http.StatusBadRequest, "%s: %s is not true or false", name, text.Quote(value))
			}
		}
	}
	if route.slow || r.boolParam("wait") || r.boolParam("follow") {
		select {
		case s.waiting <- struct{}{}:
			defer func() { <-s.waiting }()
		default:
			return refuse(http.StatusServiceUnavailable, "the socket is at its limit of %d clients that wait or follow", maxWaiting)
		}
	}
	return route.handle(s, w, r)
}
