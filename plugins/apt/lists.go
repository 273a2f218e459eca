package apt

import (
	"context"
	"strings"

	"sm-agent/plugins/internal/control"
)

// sources is a fingerprint of all that decides which lists apt fetches and trusts.
func (s *system) sources() string {
	return control.Fingerprint(s.root, "/etc/apt", "/etc/apt/sources.list.d", "/etc/apt/trusted.gpg.d", "/etc/apt/keyrings",
		"/etc/apt/auth.conf.d", "/etc/apt/apt.conf.d", "/usr/share/keyrings", "/etc/ssl/certs/ca-certificates.crt", adminDir+"/arch")
}

// update refreshes the package lists. A failure is kept for the change that needs them.
func (s *system) update(ctx context.Context) {
	var causes refreshErrors
	s.lists = control.Lists{Sources: s.sources()}
	s.onLine = causes.line
	// By default, a server that cannot be reached is only worth a warning.
	s.lists.Err = s.aptGet(ctx, "update", "-o", "APT::Update::Error-Mode=any")
	s.onLine = nil
	s.lists.Unreachable = causes.unreachable && !causes.refused
}

// refreshErrors sorts the failures in the output of "apt-get update", whose exit status is the same for all.
type refreshErrors struct {
	unreachable, refused bool
	// inside is set after a line "Err:N URL". The next one has the cause.
	inside bool
}

func (e *refreshErrors) line(line string) {
	switch {
	case e.inside && control.ContainsAny(line, "Could not connect", "Unable to connect", "Cannot initiate the connection",
		"Connection failed", "Connection timed out", "Could not resolve", "failure resolving", "happened resolving",
		"Could not create a socket", "Error reading from server", "Error writing to", "Could not wait for server",
		"in the pull function", "in the push function", "non-properly terminated", "File not found"),
		e.inside && isPassingStatus(strings.TrimSpace(line)):
		e.unreachable = true
	case e.inside:
		e.refused = true
	case strings.HasPrefix(line, "E: ") && !control.ContainsAny(line, "Failed to fetch", "Some index files", " a Release file"):
		e.refused = true
	}
	e.inside = strings.HasPrefix(line, "Err:")
}

// isPassingStatus reports whether a cause is an HTTP status by which a server or a proxy says to try again later.
func isPassingStatus(cause string) bool {
	status, _, _ := strings.Cut(cause, " ")
	return len(status) == 3 && status[0] == '5' || status == "408" || status == "429"
}
