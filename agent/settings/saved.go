package settings

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"

	"sm-agent/fsstate"
	"sm-agent/internal/jsonx"
	"sm-agent/internal/text"
)

const (
	savedNote = "settings"
	// maxSaved bounds a saved value.
	maxSaved = 4096
)

// These errors refuse a change whose values are otherwise valid.
var (
	ErrFixed      = errors.New("can only be set in the file, by a variable or by a flag")
	ErrOverridden = errors.New("a saved value would have no effect")
)

// Change holds new values by key. Nil drops the saved value, and the empty
// string is the default, whatever the file says.
type Change map[string]*string

// Fixed reports whether a key cannot be saved, because it names a file or a
// command, or decides what is trusted. The suffixes also cover future keys.
func Fixed(key string) bool {
	const keys = " config socket socket-group package-root builtin-plugins require-signature allow-downgrade archive-activate archive-health archive-bundled-hooks archive-links "
	const suffixes = " dir file ca cert key keys command "
	return strings.Contains(keys, " "+key+" ") || strings.Contains(suffixes, " "+key[strings.LastIndexByte(key, '-')+1:]+" ")
}

// secretDestinations pairs each secret with a setting that decides where it is sent.
var secretDestinations = [...][2]string{
	{"broker-password", "broker"},
	{"broker-password", "broker-proxy"},
	{"c8y-password", "c8y"},
	{"c8y-password", "c8y-proxy"},
	{"c8y-password", "c8y-http"},
	{"c8y-password", "download-proxy"},
	{"download-password", "download-host"},
	{"download-password", "download-proxy"},
	{"download-password", "fleet-proxy"},
	{"download-token", "fleet-proxy"},
	{"download-token", "download-host"},
	{"download-token", "download-proxy"},
	{"fleet-token", "fleet-url"},
	{"fleet-token", "fleet-proxy"},
	{"fleet-token", "download-proxy"},
	{"fleet-gateway-token", "fleet-url"},
	{"fleet-gateway-token", "fleet-proxy"},
	{"fleet-gateway-token", "download-proxy"},
	{"fleet-provisioning-token", "fleet-url"},
	{"fleet-provisioning-token", "fleet-proxy"},
}

// readSaved reads the saved values, and reports whether there are any.
func (s *Settings) readSaved() bool {
	note, err := fsstate.ReadNote(s.StateDir, savedNote)
	if _, unopened := errors.AsType[*fs.PathError](err); unopened {
		s.savedErr = err
	} else if err != nil {
		s.savedErr = errors.New("their file is damaged") // the parser would quote a part of it
	}
	s.saved = map[string]string{}
	for key, value := range jsonx.Value(note).Members() {
		if value.IsString() {
			s.saved[key.Text()] = value.Text()
		}
	}
	return len(s.saved) > 0
}

// overlay lets the valid saved values override those of the file.
func (s *Settings) overlay(table []setting) {
	s.given, s.ignored = maps.Clone(s.base), map[string]error{}
	for key, value := range s.saved {
		g := sourcedValue{value, "saved", FromSaved}
		if err := checkSaved(table, key, g); err != nil {
			s.ignored[key] = err
		} else if s.base[key].origin < FromSaved && s.savedErr == nil {
			s.given[key] = g
		}
	}
	for again := true; again; {
		again = false
		for _, pair := range dependencies {
			err := s.checkDependency(pair)
			for _, key := range pair {
				if err != nil && s.given[key].origin == FromSaved {
					s.given[key], s.ignored[key], again = s.base[key], err, true
				}
			}
		}
	}
}

func checkSaved(table []setting, key string, g sourcedValue) error {
	switch i := slices.IndexFunc(table, func(t setting) bool { return t.key == key }); {
	case i < 0:
		return checkKey(table, key)
	case Fixed(key):
		return fmt.Errorf("%s %w", key, ErrFixed)
	case len(g.value) > maxSaved:
		return fmt.Errorf("%s: is longer than the limit of %s", key, text.Size(maxSaved))
	default:
		return table[i].apply(g)
	}
}

// Warnings says which saved values are not in use, and why.
func (s *Settings) Warnings() (warnings []string) {
	if s.savedErr != nil {
		warnings = append(warnings, "the saved settings are ignored: "+s.savedErr.Error())
	}
	for _, key := range slices.Sorted(maps.Keys(s.ignored)) {
		warnings = append(warnings, "a saved setting is ignored: "+s.ignored[key].Error())
	}
	return warnings
}

// WithoutSaved returns the settings as they would be with nothing saved. It
// returns nil if that changes nothing, or makes them invalid.
func (s *Settings) WithoutSaved(why error) *Settings {
	plain := &Settings{origins: s.origins}
	if plain.savedErr = why; plain.resolve(plain.table()) != nil || len(plain.Differences(s)) == 0 {
		return nil
	}
	return plain
}

// With returns the settings as they would be after a change, and stores nothing.
func (s *Settings) With(change Change) (*Settings, error) {
	next := &Settings{origins: s.origins}
	next.saved, next.savedErr = maps.Clone(s.saved), nil
	table, touched := next.table(), map[string]bool{}
	var errs []error
	for _, raw := range slices.Sorted(maps.Keys(change)) {
		key, value := normalKey(raw), change[raw]
		_, stored := next.saved[key]
		if touched[key] = true; value == nil {
			if delete(next.saved, key); !stored {
				errs = append(errs, checkKey(table, key))
			}
			continue
		}
		if next.saved[key] = *value; s.base[key].origin > FromSaved && !Fixed(key) {
			errs = append(errs, fmt.Errorf("%s is given by %s, so %w", key, s.base[key].source, ErrOverridden))
		}
	}
	errs = append(errs, next.resolve(table))
	for _, key := range slices.Sorted(maps.Keys(next.ignored)) {
		if touched[key] || s.ignored[key] == nil {
			errs = append(errs, next.ignored[key])
		}
	}
	if err := errors.Join(errs...); err != nil {
		return nil, err
	}
	return next, next.checkSecrets(s, touched)
}

// checkSecrets keeps a change from revealing a secret by sending it somewhere else.
func (s *Settings) checkSecrets(before *Settings, touched map[string]bool) error {
	for _, pair := range secretDestinations {
		secret, to := pair[0], pair[1]
		meantFor := s.base[to].value
		if s.given[secret].origin == FromSaved {
			if meantFor = before.given[to].value; touched[secret] {
				continue
			}
		}
		nowhere := slices.Contains([]string{"broker=none", "c8y=off", "fleet-url=off"}, to+"="+strings.ToLower(s.given[to].value))
		if !nowhere && s.given[secret].value != "" && s.given[to].value != meantFor && (touched[secret] || touched[to]) {
			return fmt.Errorf("%s would be sent to another %s: give it again in the same change", secret, to)
		}
	}
	return nil
}

// Differences returns the keys whose values are not the same in other.
func (s *Settings) Differences(other *Settings) (keys []string) {
	for _, t := range new(Settings).table() {
		if cmp.Or(s.given[t.key].value, t.fallback) != cmp.Or(other.given[t.key].value, t.fallback) {
			keys = append(keys, t.key)
		}
	}
	return keys
}

// Save stores the saved values, with those that only another version knows.
func (s *Settings) Save(store *fsstate.Store) error {
	var note []byte
	if len(s.saved) > 0 {
		note = jsonx.Marshal(func(w *jsonx.Writer) {
			for _, key := range slices.Sorted(maps.Keys(s.saved)) {
				w.Member(jsonx.AppendString(nil, key), jsonx.AppendString(nil, s.saved[key]))
			}
		})
	}
	return store.SaveNote(savedNote, note)
}
