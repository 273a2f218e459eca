package control

import (
	"net/http"
	"slices"
	"strconv"
	"strings"

	"sm-agent/agent"
	"sm-agent/internal/text"
)

// route is one call. In its path, N is the number of an operation and * is a name.
type route struct {
	method, path string
	// parameters are the names that the query may have.
	parameters string
	// slow calls wait for the engine or the network, as do those with wait or follow.
	slow   bool
	handle func(*Server, *exchange) error
}

func routes() []route {
	const get, post = http.MethodGet, http.MethodPost
	return []route{
		{get, "status", "", false, (*Server).status},
		{get, "software", "", true, (*Server).software},
		{post, "update", "wait follow", false, (*Server).submit},
		{post, "sync", "wait follow", false, (*Server).submit},
		{post, "restart", "wait follow", false, (*Server).submit},
		{get, "operations/N", "wait follow after", false, (*Server).operation},
		{post, "operations/N/cancel", "", false, steer((*agent.Engine).Cancel)},
		{post, "operations/N/release", "", false, steer((*agent.Engine).Release)},
		{get, "operations/N/download/size", "", true, (*Server).sizes},
		{post, "operations/N/download/start", "", false, steer((*agent.Engine).Download)},
		{post, "operations/N/download/pause", "", false, steer((*agent.Engine).Pause)},
		{post, "operations/N/download/resume", "", false, steer((*agent.Engine).Download)},
		{post, "operations/N/download/cancel", "", false, steer((*agent.Engine).Cancel)},
		{post, "download/size", "", true, (*Server).size},
		{http.MethodPut, "holds/*", "", false, (*Server).hold},
		{http.MethodDelete, "holds/*", "", false, (*Server).hold},
		{post, "check", "", false, (*Server).check},
		{post, "flush", "timeout", true, (*Server).flush},
		{post, "failures", "", false, (*Server).reportFailure},
		{get, "settings", "", false, (*Server).settings},
		{http.MethodPatch, "settings", "", false, (*Server).changeSettings},
		{get, "settings/*", "", false, (*Server).setting},
		{get, "events", "follow after", false, (*Server).events},
	}
}

// pattern takes the part that varies out of the path.
func (x *exchange) pattern() string {
	path, versioned := strings.CutPrefix(x.path, "/v1/")
	first, rest, _ := strings.Cut(path, "/")
	switch {
	case !versioned:
		return ""
	case first == "operations":
		digits, _, _ := strings.Cut(rest, "/")
		number, err := strconv.ParseUint(digits, 10, 63)
		if x.number = int64(number); err != nil {
			return ""
		}
		return first + "/N" + strings.TrimSuffix(rest[len(digits):], "/")
	case rest != "" && (first == "holds" || first == "settings"):
		x.name = rest
		return first + "/*"
	}
	x.name = first
	return strings.TrimSuffix(path, "/")
}

func (s *Server) route(x *exchange) error {
	pattern := x.pattern()
	var allowed []string
	for _, r := range routes() {
		if r.path == pattern && r.method == x.method {
			return s.call(r, x)
		} else if r.path == pattern {
			allowed = append(allowed, r.method)
		}
	}
	if allowed == nil {
		return refuse(http.StatusNotFound, "there is no call %s; try /v1/status", text.Quote(x.path))
	}
	x.header = "Allow: " + strings.Join(allowed, ", ") + "\r\n"
	return refuse(http.StatusMethodNotAllowed, "%s takes %s", text.Quote(x.path), strings.Join(allowed, " or "))
}

func (s *Server) call(r route, x *exchange) error {
	for name := range x.query {
		if !slices.Contains(strings.Fields(r.parameters), name) {
			return refuse(http.StatusBadRequest, "this call has no parameter %s", text.Quote(name))
		}
		if value := x.query.Get(name); value != "" && (name == "wait" || name == "follow") {
			if _, err := strconv.ParseBool(value); err != nil {
				return refuse(http.StatusBadRequest, "%s: %s is not true or false", name, text.Quote(value))
			}
		}
	}
	if r.slow || x.on("wait") || x.on("follow") {
		select {
		case s.waiting <- struct{}{}:
			defer func() { <-s.waiting }()
		default:
			return refuse(http.StatusServiceUnavailable, "the socket is at its limit of %d clients that wait or follow", maxWaiting)
		}
	}
	return r.handle(s, x)
}
