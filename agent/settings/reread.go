package settings

import "maps"

// Reread returns the settings as a restart would find them, so that a connection can use a proxy or a password that has changed
// on disk. It returns nil if they are no longer valid, were not made by Load, or have their saved values ignored.
func (s *Settings) Reread() *Settings {
	if s == nil || s.base == nil || s.savedErr != nil {
		return nil
	}
	now := &Settings{origins: origins{base: maps.Clone(s.base), lenient: s.lenient}}
	maps.DeleteFunc(now.base, func(_ string, v sourcedValue) bool { return v.origin == FromFile })
	if now.load(now.table()) != nil || now.savedErr != nil {
		return nil
	}
	return now
}
