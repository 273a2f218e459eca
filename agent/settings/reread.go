package settings

import "maps"

// Reread returns the settings as a restart would find them, so that a connection can use a proxy or a password that has changed
// on disk. It returns nil if they are no longer valid, were not made by Load, or have their saved values ignored.
// It also does if the file has become empty or is gone, as it is for a moment while an editor saves it.
func (s *Settings) Reread() *Settings {
	if s == nil || s.base == nil || s.savedErr != nil {
		return nil
	}
	now := &Settings{origins: origins{base: maps.Clone(s.base), lenient: s.lenient}}
	maps.DeleteFunc(now.base, func(_ string, v sourcedValue) bool { return v.origin == FromFile })
	if now.load(now.table()) != nil || now.savedErr != nil {
		return nil
	}
	if s.hasKeysFromFile() && !now.hasKeysFromFile() {
		return nil
	}
	return now
}

func (s *Settings) hasKeysFromFile() bool {
	for _, v := range s.base {
		if v.origin == FromFile {
			return true
		}
	}
	return false
}
