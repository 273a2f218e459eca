package proto

// The topics of the tedge/commands protocol. A command follows each of the
// first three, and a service's name the fourth.
const (
	TedgeRequests     = "tedge/commands/req/"
	TedgeResponses    = "tedge/commands/res/"
	TedgeCapabilities = "tedge/capabilities/"
	TedgeHealth       = "tedge/health/"
	TedgeHealthCheck  = "tedge/health-check"
)

// TedgeCommand is the end of the topics for a kind of operation.
func (k Kind) TedgeCommand() string {
	if k == KindRestart {
		return "control/restart"
	} else if k.hasParams() {
		return string(k)
	}
	return "software/" + string(k)
}
