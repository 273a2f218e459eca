package control

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"sm-agent/internal/text"
	"sm-agent/plugins"
	"sm-agent/proto"
)

// Word reports whether s starts with a letter or digit, and holds only those
// and the given punctuation.
func Word(s, punctuation string) bool {
	for i, c := range s {
		alphanumeric := c >= 'a' && c <= 'z' || c >= 'A' && c <= 'Z' || c >= '0' && c <= '9'
		if !alphanumeric && (i == 0 || !strings.ContainsRune(punctuation, c)) {
			return false
		}
	}
	return s != ""
}

// Normalize returns the changes with each name as exact gives it, and with
// "latest" as no version. A package manager takes its arguments as a set, so
// the error is plugins.ErrNoBatch if a package is named twice.
func Normalize(changes []plugins.Change, exact func(name string) (string, bool)) ([]plugins.Change, error) {
	normal := make([]plugins.Change, len(changes))
	seen := map[string]bool{}
	for i, c := range changes {
		name, ok := exact(c.Name)
		switch {
		case !ok:
			return nil, fmt.Errorf("%s is not a valid package name", text.Quote(c.Name))
		case c.Action == proto.Install && c.File == "" && strings.ContainsAny(c.Version, `*?[\`): // it would be a pattern
			return nil, fmt.Errorf("%s is not a valid version for %s", text.Quote(c.Version), name)
		case seen[name]:
			return nil, plugins.ErrNoBatch
		}
		if c.Name, seen[name] = name, true; c.Version == "latest" {
			c.Version = ""
		}
		normal[i] = c
	}
	return normal, nil
}

// Matches reports whether a package of this version is what the change names.
func Matches(c plugins.Change, version string) bool {
	return c.Version == "" || SameVersion(c.Version, version)
}

// Label names the package of a change in a message.
func Label(c plugins.Change) string {
	return strings.TrimSpace(c.Name + " " + c.Version)
}

// CheckFile fails unless a file with this name and version is what c asks for.
func CheckFile(c plugins.Change, name, version string) error {
	if name != c.Name || !Matches(c, version) {
		return fmt.Errorf("the file holds %s version %s, not %s", text.Quote(name), text.Quote(version), Label(c))
	}
	return nil
}

// CheckRemoval fails if c names another version than the installed one.
func CheckRemoval(c plugins.Change, installed *Package) error {
	if !Matches(c, installed.Version) {
		return fmt.Errorf("cannot remove %s: the installed version is %s", Label(c), installed.Version)
	}
	return nil
}

// Verify fails unless the changes show in installed, which is keyed by name. A
// package manager can exit with 0 when it has done something else, or nothing.
func Verify(changes []plugins.Change, installed map[string]*Package) error {
	for _, c := range changes {
		switch p := installed[c.Name]; {
		case c.Action == proto.Remove && p != nil:
			return fmt.Errorf("%s is still installed", c.Name)
		case c.Action == proto.Install && (p == nil || !Matches(c, p.Version)):
			return fmt.Errorf("%s was not installed", Label(c))
		}
	}
	return nil
}

// Unnamed is the refusal to remove packages that the request does not name.
func Unnamed(names []string) error {
	slices.Sort(names)
	return fmt.Errorf("this would remove %s, which the request does not name; to allow that, name each as a removal, "+
		"or set allowRemovals in the request or allow-removals on the device", text.Cut(strings.Join(names, ", "), 1024))
}

// Links gives package files the names that a package manager expects.
type Links struct {
	dir   string
	count int
}

// Name returns file if it is plain and has the extension, and else a link to it.
func (l *Links) Name(file, extension string) (string, error) {
	if strings.HasSuffix(file, extension) && Word(strings.TrimPrefix(file, "/"), "/.-_") {
		return file, nil
	}
	if l.dir == "" {
		dir, err := os.MkdirTemp("", "sm-agent-links-")
		if err != nil {
			return "", err
		}
		l.dir = dir
	}
	l.count++
	link := filepath.Join(l.dir, strconv.Itoa(l.count)+extension)
	return link, os.Symlink(file, link)
}

// Remove removes the links.
func (l *Links) Remove() {
	_ = os.RemoveAll(l.dir) // a link left behind must not fail a change that was made
}

// OtherRoot returns root as an absolute path, or "" if it is this system's.
func OtherRoot(root string) string {
	if root == "" {
		return ""
	}
	if absolute, err := filepath.Abs(root); err == nil {
		root = absolute
	}
	if root == "/" {
		return ""
	}
	return root
}
