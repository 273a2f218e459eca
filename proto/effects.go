package proto

import (
	"strings"

	"sm-agent/internal/jsonx"
)

// Effects is what an update or a sync has to say beyond its status, whether it has failed or not.
type Effects struct {
	// OtherChanges holds the modules that were installed or removed, though the request does not name them.
	OtherChanges []Group
	// Notes are sentences for people, such as that old package lists were used.
	Notes []string
}

// WriteEffects adds the fields to an object.
func (e *Effects) WriteEffects(w *jsonx.Writer) {
	if len(e.OtherChanges) > 0 {
		writeGroups(w, "otherChanges", e.OtherChanges)
	}
	if len(e.Notes) > 0 {
		w.Strings("notes", e.Notes)
	}
}

// ReadEffects reads the fields that WriteEffects writes. Errors are recorded in root.
func ReadEffects(root jsonx.Object) Effects {
	return Effects{OtherChanges: readGroups(root, "otherChanges", "modules", maxResultModules), Notes: root.Strings("notes")}
}

// Lines returns the effects as text: the removals of each type, then its installs, then the notes.
func (e *Effects) Lines() (lines []string) {
	for _, g := range e.OtherChanges {
		for _, action := range []Action{Remove, Install} {
			var modules []string
			for _, m := range g.Modules {
				if m.Action == action {
					modules = append(modules, strings.TrimSpace(m.Name+" "+m.Version))
				}
			}
			verb := "installed"
			if action == Remove {
				verb = "removed"
			}
			if modules != nil {
				lines = append(lines, "Also "+verb+" ("+g.Type+"): "+strings.Join(modules, ", "))
			}
		}
	}
	return append(lines, e.Notes...)
}
