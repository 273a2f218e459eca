package ddi

import (
	"errors"
	"net/url"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// DeviceURL returns the URL that a device polls.
func DeviceURL(tenantURL, deviceID string) string { return tenantURL + Root + url.PathEscape(deviceID) }

// MoveLinks points the links to a device's own resources at tenantURL, since a server
// behind a proxy often does not know its own address. Other links stay as they are.
func (d *Deployment) MoveLinks(tenantURL, deviceID string) {
	move := func(link string) string {
		before, after, _ := strings.Cut(link, Root)
		id, rest, found := strings.Cut(after, "/")
		decoded, _ := url.PathUnescape(id) // hawkBit does not always escape it
		if !found || strings.ContainsAny(before, "?#") || !strings.EqualFold(id, deviceID) && !strings.EqualFold(decoded, deviceID) {
			return link
		}
		return DeviceURL(tenantURL, deviceID) + "/" + rest
	}
	for _, m := range d.Operation.Modules() {
		if m.File != nil {
			if m.File.URL = move(m.File.URL); m.File.SignatureURL() != "" {
				m.File.Signature = move(m.File.Signature)
			}
		}
	}
}

// fixSpaces corrects hawkBit's link to a file whose name has spaces. It writes them as +, and then does not find the file.
func fixSpaces(link, filename string) string {
	start := strings.LastIndexByte(link, '/') + 1
	if name, _ := url.QueryUnescape(link[start:]); name == filename && strings.Contains(name, " ") && strings.Contains(link, Root) {
		return link[:start] + strings.ReplaceAll(link[start:], "+", "%20")
	}
	return link
}

// CheckDeviceID says which server does not take an id. It returns nil if both sm-fleet and hawkBit do.
func CheckDeviceID(id string) error {
	notForHawkBit := func(r rune) bool { return r == ' ' || unicode.IsControl(r) || strings.ContainsRune(`/\;%`, r) }
	notForFleet := func(r rune) bool { return !isAlphanumeric(r) && !strings.ContainsRune("._:@+-", r) }
	switch {
	case strings.ContainsFunc(id, notForHawkBit), !utf8.ValidString(id), id == ".", id == "..", len(utf16.Encode([]rune(id))) > 256:
		return errors.New("neither sm-fleet nor hawkBit takes that id; use up to 128 ASCII letters, digits and . _ : @ + -")
	case strings.ContainsFunc(id, notForFleet), len(id) > 128, strings.Trim(id, ".") == "":
		return errors.New("sm-fleet only takes an id of up to 128 ASCII letters, digits and . _ : @ + -")
	}
	return nil
}

func isAlphanumeric(r rune) bool {
	return r < utf8.RuneSelf && (unicode.IsLetter(r) || unicode.IsDigit(r))
}
