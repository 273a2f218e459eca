package settings

import (
	"slices"
	"time"
)

// Archive is for the built-in type archive, which is on if Dir is set.
type Archive struct {
	Dir              string
	MaxSize          int64
	Activate, Health []string
	HealthTimeout    time.Duration
	// HooksDir has a directory of hooks for each application, or is empty.
	HooksDir string
	// BundledHooks are the applications whose archives may bring their own hooks.
	BundledHooks Applications
	StripTop     Applications
	// LinksInside is archive-links = inside.
	LinksInside  bool
	KeepPrevious bool
}

// Applications is the value of a setting that is yes, no, or a list of names.
type Applications struct {
	All   bool
	Names []string
}

// Has reports whether the setting is on for an application.
func (a Applications) Has(name string) bool { return a.All || slices.Contains(a.Names, name) }

func applications(field *Applications) parser {
	return func(v string) error {
		if field.Names = nil; yesNo(&field.All)(v) == nil {
			return nil
		}
		return words(&field.Names)(v)
	}
}
