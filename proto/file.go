package proto

import (
	"cmp"
	"encoding/base64"
	"net/url"
	"strings"

	"sm-agent/internal/jsonx"
)

// SignatureInURL returns the Signature that the fragment of a file's URL gives, or "". It is for protocols that carry only
// a URL. "#signature=" is followed by a URL, which may be relative, and "#minisig=" by the signature in base64.
// A fragment that cannot be read is returned whole, so that the check fails and is not skipped.
func SignatureInURL(location string) string {
	base, fragment, _ := strings.Cut(location, "#")
	switch key, value, _ := strings.Cut(fragment, "="); key {
	case "minisig":
		if text, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(value, "=")); err == nil {
			return cmp.Or(strings.TrimSpace(string(text)), fragment)
		}
	case "signature":
		file, fileErr := url.Parse(base)
		if signature, err := url.Parse(value); err == nil && signature.Host != "" && signature.IsAbs() {
			return value
		} else if err == nil && fileErr == nil && value != "" {
			return file.ResolveReference(signature).String()
		}
	default:
		return ""
	}
	return fragment
}

// ParseFile reads and validates an object that has only the "url" and "auth" of a module.
func ParseFile(data []byte) (*File, error) {
	doc, err := jsonx.Parse(data)
	if err != nil {
		return nil, err
	}
	root := jsonx.Root(doc)
	file := readFile(root)
	if file.URL == "" {
		root.Fail("url", "is missing")
	}
	if err := root.Err(); err != nil {
		return nil, err
	}
	return &file, file.validate()
}
