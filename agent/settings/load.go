package settings

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"unicode"

	"sm-agent/internal/text"
)

const (
	envPrefix   = "SM_AGENT_"
	maxFileSize = 64 << 10
)

// given is a value, and where it came from.
type given struct {
	value, source string
}

// Sources is where settings are read from, beside the file.
type Sources struct {
	// Flags holds the values from the command line, by key.
	Flags map[string]string
	// Environ is as os.Environ returns it.
	Environ []string
	// Lenient passes over keys that are not known.
	Lenient bool
}

// Entry describes one setting, for people.
type Entry struct {
	Key, Default, Help string
	// Value is hidden if it is a secret.
	Value string
	// Source is "default", a flag, a variable, or a line of the file.
	Source string
}

// Load reads the settings. The error names every fault. Even then the result
// holds all that could be read.
func Load(from Sources) (*Settings, error) {
	s := &Settings{given: map[string]given{}, lenient: from.Lenient}
	table := s.table()
	var faults []error
	for _, key := range slices.Sorted(maps.Keys(from.Flags)) {
		faults = append(faults, s.offer(table, key, from.Flags[key], "--"+key))
	}
	for _, entry := range from.Environ {
		if name, value, _ := strings.Cut(entry, "="); strings.HasPrefix(name, envPrefix) && value != "" {
			// A stray variable is no reason to stop; UnknownVariables tells of it.
			_ = s.offer(table, normalKey(name[len(envPrefix):]), value, name)
		}
	}
	faults = append(faults, s.readFile(table))

	for _, t := range table {
		g := s.given[t.key]
		err := t.set(cmp.Or(g.value, t.fallback))
		if strings.ContainsFunc(g.value, func(r rune) bool { return unicode.IsControl(r) && r != '\t' }) {
			err = errors.New("must not hold a control character")
		}
		if err != nil {
			faults = append(faults, fmt.Errorf("%s: %s: %w", g.source, t.key, err))
			_ = t.set(t.fallback) // a default is always valid
		}
	}
	for _, pair := range pairs {
		if g := s.given[pair[0]]; g.value != "" && s.given[pair[1]].value == "" {
			faults = append(faults, fmt.Errorf("%s: %s needs %s too", g.source, pair[0], pair[1]))
		}
	}
	if s.Download.RequireSignature && s.TrustKeys == "" {
		faults = append(faults, fmt.Errorf("%s: require-signature needs trust-keys too", s.given["require-signature"].source))
	}
	return s, errors.Join(faults...)
}

// offer takes a value unless a source of higher precedence has given one.
func (s *Settings) offer(table []setting, key, value, source string) error {
	if err := checkKey(table, key); err != nil && !s.lenient {
		return fmt.Errorf("%s: %w", source, err)
	}
	if _, taken := s.given[key]; !taken {
		s.given[key] = given{value, source}
	}
	return nil
}

func checkKey(table []setting, key string) error {
	keys := make([]string, len(table))
	for i, t := range table {
		keys[i] = t.key
	}
	if slices.Contains(keys, key) {
		return nil
	}
	return fmt.Errorf("unknown setting %s; the nearest is %q", text.Quote(key), text.Nearest(key, keys))
}

func normalKey(key string) string {
	return strings.ReplaceAll(strings.ToLower(strings.TrimSpace(key)), "_", "-")
}

// UnknownVariables returns a warning for each SM_AGENT_ variable that is no setting.
func UnknownVariables(environ []string) []error {
	var warnings []error
	for _, entry := range environ {
		if name, _, _ := strings.Cut(entry, "="); strings.HasPrefix(name, envPrefix) {
			if err := checkKey(new(Settings).table(), normalKey(name[len(envPrefix):])); err != nil {
				warnings = append(warnings, fmt.Errorf("%s: %w", name, err))
			}
		}
	}
	return warnings
}

func (s *Settings) readFile(table []setting) error {
	name := cmp.Or(s.given["config"].value, DefaultConfig)
	data, err := readBounded(name)
	if errors.Is(err, fs.ErrNotExist) && name == DefaultConfig {
		return nil
	} else if err != nil {
		return fmt.Errorf("settings file: %w", err)
	}
	lines, err := parseFile(data)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	var faults []error
	for _, l := range slices.Backward(lines) { // so that the last line for a key wins
		source := fmt.Sprintf("%s line %d", name, l.number)
		switch {
		case l.fault != nil:
			faults = append(faults, fmt.Errorf("%s: %w", source, l.fault))
		case l.key == "config":
			faults = append(faults, fmt.Errorf("%s: config cannot be set in the file itself", source))
		default:
			faults = append(faults, s.offer(table, l.key, l.value, source))
		}
	}
	slices.Reverse(faults)
	return errors.Join(faults...)
}

func readBounded(name string) ([]byte, error) {
	f, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if len(data) > maxFileSize {
		return nil, fmt.Errorf("%s is larger than the limit of %s", name, text.Size(maxFileSize))
	}
	return data, err
}

// Entries describes every setting, in the order of the manual.
func (s *Settings) Entries() []Entry {
	var entries []Entry
	for _, t := range new(Settings).table() {
		e := Entry{Key: t.key, Default: t.fallback, Help: t.help, Value: t.fallback, Source: "default"}
		if g := s.given[t.key]; g.value != "" {
			if e.Value, e.Source = g.value, g.source; isSecret(t.key) {
				e.Value = "(hidden)"
			}
		}
		entries = append(entries, e)
	}
	return entries
}

func isSecret(key string) bool {
	return strings.HasSuffix(key, "-password") || strings.HasSuffix(key, "-token") || strings.HasSuffix(key, "-proxy")
}
