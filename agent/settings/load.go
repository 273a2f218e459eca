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

// Origin is a kind of source. A greater one has precedence.
type Origin int

// The origins.
const (
	FromDefault Origin = iota
	FromFile
	FromSaved
	FromVariable
	FromFlag
)

// sourcedValue is a value, and where it came from.
type sourcedValue struct {
	value, source string
	origin        Origin
}

// origins holds the sources of the settings, so that they can be resolved again after a change.
type origins struct {
	base    map[string]sourcedValue // from the flags, the variables and the file
	saved   map[string]string       // all that is stored, in use or not
	given   map[string]sourcedValue // what is in use
	ignored map[string]error        // why a saved value is not in use
	lenient bool
	// readErr holds the errors in reading base, and flagErr those of the command line.
	readErr, flagErr error
	// savedErr says why no saved value is in use.
	savedErr error
}

// Sources is where settings are read from, beside the file.
type Sources struct {
	// Flags holds the values from the command line, by key.
	Flags map[string]string
	// Environ is as os.Environ returns it.
	Environ []string
	// Lenient ignores keys that are not known.
	Lenient bool
}

// Entry describes one setting, for people.
type Entry struct {
	Key, Default, Help string
	// Value is hidden if it is a secret.
	Value string
	// Source is "default", "saved", a flag, a variable, or a line of the file.
	Source string
	Origin Origin
}

// Load reads the settings. The error names every problem. Even then the result
// holds all that could be read.
func Load(from Sources) (*Settings, error) {
	s := &Settings{origins: origins{base: map[string]sourcedValue{}, lenient: from.Lenient}}
	table := s.table()
	for _, key := range slices.Sorted(maps.Keys(from.Flags)) {
		s.flagErr = errors.Join(s.flagErr, s.setIfAbsent(table, key, sourcedValue{from.Flags[key], "--" + key, FromFlag}))
	}
	for _, entry := range from.Environ {
		if name, value, _ := strings.Cut(entry, "="); strings.HasPrefix(name, envPrefix) && value != "" {
			// A stray variable is no reason to stop; UnknownVariables warns of it.
			_ = s.setIfAbsent(table, normalKey(name[len(envPrefix):]), sourcedValue{value, name, FromVariable})
		}
	}
	return s, s.load(table)
}

// load adds the file and the saved values to the flags and the variables.
func (s *Settings) load(table []setting) error {
	err := s.readFile(table)
	if s.readErr = errors.Join(s.flagErr, err); errors.Is(err, fs.ErrNotExist) {
		s.flagErr = s.readErr
	}
	err = s.resolve(table)
	if s.readSaved() {
		err = s.resolve(table)
	}
	return err
}

// FlagFaults is the part of Load's error that comes from the command line, and not from the file.
func (s *Settings) FlagFaults() error {
	errs := s.flagErr
	for _, t := range new(Settings).table() {
		if g := s.base[t.key]; g.origin == FromFlag {
			errs = errors.Join(errs, t.apply(g))
		}
	}
	return errs
}

// resolve sets every field.
func (s *Settings) resolve(table []setting) error {
	s.overlay(table)
	errs := []error{s.readErr}
	for _, t := range table {
		errs = append(errs, t.apply(s.given[t.key]))
	}
	for _, pair := range dependencies {
		errs = append(errs, s.checkDependency(pair))
	}
	if s.Download.RequireSignature && s.TrustKeys == "" {
		errs = append(errs, fmt.Errorf("%s: require-signature needs trust-keys too", s.given["require-signature"].source))
	}
	return errors.Join(errs...)
}

// apply sets the field to a value or, if that is invalid, to its default.
func (t setting) apply(g sourcedValue) error {
	err := t.set(cmp.Or(g.value, t.fallback))
	if strings.ContainsFunc(g.value, func(r rune) bool { return unicode.IsControl(r) && r != '\t' }) {
		err = errors.New("must not hold a control character")
	}
	if err == nil {
		return nil
	}
	_ = t.set(t.fallback) // a default is always valid
	return g.wrap(fmt.Errorf("%s: %w", t.key, err))
}

// wrap adds the source of an invalid value to its error. The key is enough to find a saved value.
func (g sourcedValue) wrap(err error) error {
	if g.origin == FromSaved {
		return err
	}
	return fmt.Errorf("%s: %w", g.source, err)
}

func (s *Settings) checkDependency(pair [2]string) error {
	if g := s.given[pair[0]]; g.value != "" && s.given[pair[1]].value == "" {
		return g.wrap(fmt.Errorf("%s needs %s too", pair[0], pair[1]))
	}
	return nil
}

// setIfAbsent stores a value unless a source of higher precedence has given one.
func (s *Settings) setIfAbsent(table []setting, key string, g sourcedValue) error {
	if err := checkKey(table, key); err != nil && !s.lenient {
		return g.wrap(err)
	}
	if _, taken := s.base[key]; !taken {
		s.base[key] = g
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

// UnknownVariables returns a warning for each SM_AGENT_ variable that is not a setting.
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
	name := cmp.Or(s.base["config"].value, DefaultConfig)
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
	var errs []error
	for _, l := range slices.Backward(lines) { // so that the last line for a key wins
		source := fmt.Sprintf("%s line %d", name, l.number)
		switch {
		case l.err != nil:
			errs = append(errs, fmt.Errorf("%s: %w", source, l.err))
		case l.key == "config":
			errs = append(errs, fmt.Errorf("%s: config cannot be set in the file itself", source))
		default:
			errs = append(errs, s.setIfAbsent(table, l.key, sourcedValue{l.value, source, FromFile}))
		}
	}
	slices.Reverse(errs)
	return errors.Join(errs...)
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
		g := s.given[t.key]
		if g.value != "" || g.origin == FromSaved {
			e.Value, e.Source, e.Origin = cmp.Or(g.value, t.fallback), g.source, g.origin
		}
		if g.value != "" && isSecret(t.key) {
			e.Value = "(hidden)"
		}
		entries = append(entries, e)
	}
	return entries
}

// Origin says where the value of a key comes from.
func (s *Settings) Origin(key string) Origin { return s.given[key].origin }

func isSecret(key string) bool {
	return strings.HasSuffix(key, "-password") || strings.HasSuffix(key, "-token") || strings.HasSuffix(key, "-proxy")
}
