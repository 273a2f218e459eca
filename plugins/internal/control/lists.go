package control

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"sm-agent/plugins"
	"sm-agent/proto"
)

// Lists is how the last refresh of the package lists has ended.
type Lists struct {
	// Err is why it failed.
	Err error
	// Unreachable is set if the only cause was that a repository could not be reached.
	Unreachable bool
	// Sources is the Fingerprint of the repositories' configuration at that time.
	Sources string
}

// Check is for a change that depends on the lists. If they are old, it fails or says so in the result.
func (l *Lists) Check(call plugins.Call) error {
	if l.Err == nil {
		return nil
	} else if !l.Unreachable && !call.Allow.OldLists {
		return fmt.Errorf("the package lists could not be refreshed: %w", l.Err)
	}
	call.Notef("old package lists were used, since they could not be refreshed: %v", l.Err)
	return nil
}

// Explain adds the failure of the refresh, if there was one, to an error that it may have caused.
func (l *Lists) Explain(err error) error {
	if l.Err == nil {
		return err
	}
	return fmt.Errorf("%w\nthe package lists could not be refreshed: %w", err, l.Err)
}

// Fingerprint returns a text that changes whenever one of the files does, or one directly in one of the directories.
func Fingerprint(root string, paths ...string) string {
	var text strings.Builder
	for _, path := range paths {
		files := []string{root + path}
		entries, _ := os.ReadDir(root + path) // none if it is not a directory
		for _, entry := range entries {
			files = append(files, filepath.Join(root+path, entry.Name()))
		}
		for _, file := range files {
			if info, err := os.Stat(file); err == nil && !info.IsDir() {
				fmt.Fprintln(&text, file, info.Size(), info.ModTime().UnixNano())
			}
		}
	}
	return text.String()
}

// Installs reports whether one of the changes is an install.
func Installs(changes []plugins.Change) bool {
	return slices.ContainsFunc(changes, func(c plugins.Change) bool { return c.Action == proto.Install })
}

// Removes reports whether one of the changes is a removal.
func Removes(changes []plugins.Change) bool {
	return slices.ContainsFunc(changes, func(c plugins.Change) bool { return c.Action == proto.Remove })
}

// HasChange reports whether one of the changes is for the package of that name.
func HasChange(changes []plugins.Change, name string) bool {
	return slices.ContainsFunc(changes, func(c plugins.Change) bool { return c.Name == name })
}

// ContainsAny reports whether s holds one of the phrases.
func ContainsAny(s string, phrases ...string) bool {
	return slices.ContainsFunc(phrases, func(phrase string) bool { return strings.Contains(s, phrase) })
}
