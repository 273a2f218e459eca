package web

import (
	"cmp"
	"fmt"
	"net/url"
	"strings"
)

// net/url encodes a whole path anew if it has one character that it would have escaped. That turns %2F into a slash, and breaks
// the signature of a pre-signed URL. The functions here keep a path as it was written.

// RawPath returns the path of u as it is sent.
func RawPath(u *url.URL) string {
	if decoded, err := url.PathUnescape(u.RawPath); err != nil || decoded != u.Path {
		return u.EscapedPath()
	}
	return escapeUnsendable(u.RawPath)
}

// Text is u.String, with the path as it is sent and without the fragment.
func Text(u *url.URL) string {
	text := (&url.URL{Scheme: u.Scheme, User: u.User, Host: u.Host}).String() + RawPath(u)
	if u.RawQuery != "" || u.ForceQuery {
		text += "?" + u.RawQuery
	}
	return text
}

// escapeUnsendable escapes only what a request line cannot hold: spaces, control characters and all that is not ASCII.
func escapeUnsendable(s string) string {
	var escaped []byte
	for _, b := range []byte(s) {
		if b <= ' ' || b > '~' {
			escaped = fmt.Appendf(escaped, "%%%02X", b)
		} else {
			escaped = append(escaped, b)
		}
	}
	return string(escaped)
}

// keepSpelling makes net/http write the path and query of u as they are. absolute is for a request to a proxy.
func keepSpelling(u *url.URL, absolute bool) {
	u.RawQuery = escapeUnsendable(u.RawQuery)
	switch path := RawPath(u); {
	case path == u.EscapedPath():
	case absolute || strings.HasPrefix(path, "//"):
		u.Opaque = "//" + u.Host + path
	default:
		u.Opaque = path
	}
}

// redirectTarget resolves a Location. A path that starts at the root is taken as it is.
func redirectTarget(from *url.URL, location string) (*url.URL, error) {
	written, err := url.Parse(location)
	if err != nil {
		return nil, err
	}
	target, path := from.ResolveReference(written), RawPath(written)
	switch base := cmp.Or(RawPath(from), "/"); {
	case strings.HasPrefix(path, "/"):
	case written.Host != "" || written.Scheme != "" || strings.Contains("/"+path, "/."):
		return target, nil
	case path == "":
		path = base
	default:
		path = base[:strings.LastIndexByte(base, '/')+1] + path
	}
	target.RawPath = path
	target.Path, err = url.PathUnescape(path)
	return target, err
}
