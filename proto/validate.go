package proto

import (
	"errors"
	"fmt"
	"net/url"
	"strings"
	"unicode"
	"unicode/utf8"

	"sm-agent/internal/jsonx"
	"sm-agent/internal/text"
)

// Validate checks an operation against the limits, and that none of its text
// can be misread by a plugin. The error names the field, as JSON has it.
func (op *Operation) Validate() error { return op.validate(listKey(op.Kind), "modules") }

func (op *Operation) validate(key, modulesKey string) error {
	switch {
	case op.Kind != KindList && op.Kind != KindUpdate && op.Kind != KindSync && op.Kind != KindRestart && !op.Kind.hasParams():
		return fmt.Errorf("unknown kind of operation %s", text.Quote(string(op.Kind)))
	case len(op.ID) > MaxNameBytes:
		return fmt.Errorf("id: %w", errTooLong)
	case op.DryRun && op.Kind != KindSync:
		// Ignoring the field would really run what was meant as a dry run.
		return errors.New("dryRun: only a sync can be a dry run")
	}
	if op.Params != nil {
		if err := jsonx.CheckObject(op.Params); err != nil {
			return err
		}
	}
	total := 0
	for i, g := range op.Groups {
		if total += len(g.Modules); total > MaxModules {
			return fmt.Errorf("%s: %s", key, tooMany(MaxModules, "modules"))
		}
		if err := CheckType(g.Type); err != nil {
			return fmt.Errorf("%s[%d].type: %w", key, i, err)
		}
		for j := range g.Modules {
			if err := g.Modules[j].validate(op.Kind); err != nil {
				return fmt.Errorf("%s[%d].%s[%d].%w", key, i, modulesKey, j, err)
			}
		}
	}
	return nil
}

func (m *Module) validate(kind Kind) error {
	if m.Name == "" {
		return errors.New("name: is missing")
	}
	if err := checkWord(m.Name); err != nil {
		return fmt.Errorf("name: %w", err)
	}
	if err := checkWord(m.Version); err != nil {
		return fmt.Errorf("version: %w", err)
	}
	switch {
	case kind == KindSync && m.Action != "" && m.Action != Install:
		return errors.New("action: a sync lists what is to be installed, and takes no other action")
	case kind == KindSync, m.Action == Install, m.Action == Remove:
	case m.Action == "":
		return errors.New("action: is missing")
	default:
		return fmt.Errorf("action: must be install or remove, not %s", text.Quote(string(m.Action)))
	}
	if m.File != nil {
		return m.File.validate()
	}
	return nil
}

func (f *File) validate() error {
	if f.URL == "" {
		return errors.New("url: is missing, so there is no file for sha256 or signature to check")
	}
	if err := checkURL(f.URL); err != nil {
		return fmt.Errorf("url: %w", err)
	}
	if signature := f.SignatureURL(); signature != "" {
		if err := checkURL(signature); err != nil {
			return fmt.Errorf("signature: %w", err)
		}
	}
	switch {
	case strings.ContainsFunc(f.Bearer, unicode.IsControl):
		return errors.New("auth.bearer: must not hold a control character")
	case strings.Contains(f.Username, ":"):
		return errors.New("auth.username: must not hold a colon")
	case f.SHA256 != "" && (len(f.SHA256) != 64 || strings.Trim(f.SHA256, "0123456789abcdef") != ""):
		return errors.New("sha256: must be 64 hexadecimal digits")
	}
	return nil
}

// SignatureURL returns Signature if that is a URL, and not the signature itself.
func (f *File) SignatureURL() string {
	if scheme, _, found := strings.Cut(f.Signature, "://"); found && !strings.ContainsFunc(scheme, unicode.IsSpace) {
		return f.Signature
	}
	return ""
}

// checkURL does not quote the URL, which may hold a password.
func checkURL(location string) error {
	u, err := url.Parse(location)
	switch {
	case err != nil:
		return errors.New("is not a valid URL")
	case u.Scheme == "file" && strings.HasPrefix(u.Path, "/"):
	case u.Scheme != "http" && u.Scheme != "https", u.Hostname() == "":
		return errors.New("must start with http:// or https:// and a host")
	}
	return nil
}

var errTooLong = fmt.Errorf("is longer than the limit of %d bytes", MaxNameBytes)

// CheckType says why s cannot name a software type.
func CheckType(s string) error {
	if strings.Contains(s, "/") {
		return fmt.Errorf("%s must not hold a slash", text.Quote(s))
	}
	return checkWord(s)
}

// checkWord refuses what a plugin could take for an option, a second line, or a path out of
// a directory. All else is text, and the plugin decides whether it is valid.
func checkWord(s string) error {
	if len(s) > MaxNameBytes {
		return errTooLong
	}
	if !utf8.ValidString(s) || strings.ContainsFunc(s, breaksLine) {
		return fmt.Errorf("%s must not hold a tab, a line break or another control character", text.Quote(s))
	}
	switch {
	case strings.HasPrefix(s, "-"):
		return fmt.Errorf("%s would read as an option", text.Quote(s))
	case strings.HasPrefix(s, "/"), s == ".", strings.Contains("/"+s+"/", "/../"):
		return fmt.Errorf("%s would read as a path", text.Quote(s))
	}
	return nil
}

func breaksLine(r rune) bool { return unicode.IsControl(r) || r == '\u2028' || r == '\u2029' }
