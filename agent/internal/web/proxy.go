package web

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"strings"

	"sm-agent/agent/host"
)

// proxyFor returns the proxy for target, or nil. Its error does not quote the
// value, which may hold a password.
func (c *Client) proxyFor(target *url.URL, getenv func(string) string) (*url.URL, error) {
	variable := func(name string) string {
		return strings.TrimSpace(cmp.Or(getenv(name), getenv(strings.ToUpper(name))))
	}
	// Files come from any host, so their proxy has exceptions. The other settings are for one server each.
	source, value, exceptions := "the proxy setting", c.Proxy, variable("no_proxy")
	local := IsLoopback(target.Hostname()) && !strings.Contains(exceptions, "<-loopback>")
	if (value == "" || c.Service == host.Download) && (local || exempt(exceptions, target)) {
		return nil, nil
	} else if value == "" {
		if source = target.Scheme + "_proxy"; variable(source) == "" {
			source = "all_proxy"
		}
		value = variable(source)
	}
	if value == "" || value == "none" {
		return nil, nil
	}
	if !strings.Contains(value, "://") {
		value = "http://" + value
	}
	proxy, err := url.Parse(value)
	// An unescaped / ? or # in a password would make part of the credentials read as the host.
	if err != nil || proxy.Hostname() == "" || proxy.Scheme != "http" && proxy.Scheme != "https" || proxy.User == nil && strings.Contains(value, "@") {
		return nil, fmt.Errorf("%s must be http://HOST:PORT or https://HOST:PORT", source)
	}
	return proxy, nil
}

// IsLoopback reports whether a host name or address is this device.
func IsLoopback(name string) bool {
	name = strings.TrimSuffix(strings.ToLower(name), ".")
	ip, _ := netip.ParseAddr(name) // a name gives the zero address
	return ip.Unmap().IsLoopback() || name == "localhost" || strings.HasSuffix(name, ".localhost")
}

// exempt reports whether a no_proxy list covers target. An entry is *, a network,
// an address, or a domain with all below it. The last two may have a port.
func exempt(list string, target *url.URL) bool {
	name := strings.TrimSuffix(strings.ToLower(target.Hostname()), ".")
	ip, _ := netip.ParseAddr(name) // a name gives the zero address
	for entry := range strings.FieldsSeq(strings.ReplaceAll(strings.ToLower(list), ",", " ")) {
		if network, err := netip.ParsePrefix(entry); entry == "*" || err == nil && network.Contains(ip) {
			return true
		}
		if entryHost, entryPort, err := net.SplitHostPort(entry); err == nil && entryPort == port(target) {
			entry = entryHost
		}
		entry = strings.Trim(entry, "*.[]")
		if ip.IsValid() {
			if other, _ := netip.ParseAddr(entry); other == ip {
				return true
			}
		} else if strings.HasSuffix("."+name, "."+entry) {
			return true
		}
	}
	return false
}
