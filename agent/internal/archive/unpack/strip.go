package unpack

import (
	"errors"
	"strings"
)

// noteTop is told of each entry, so that onlyTop can answer.
func (t *tree) noteTop(name string) {
	switch top, _, _ := strings.Cut(name, "/"); {
	case top == "." || top == t.top || isMacMetadata(top):
	case t.top == "":
		t.top = strings.Clone(top)
	default:
		t.manyTops = true
	}
}

// onlyTop returns the directory that holds all other entries, or "".
func (t *tree) onlyTop() string {
	if _, isDir := t.dirs[t.top]; !isDir || t.manyTops {
		return ""
	}
	return t.top
}

// isMacMetadata knows what the archivers of macOS put beside the folder that they were given.
func isMacMetadata(top string) bool {
	return top == "__MACOSX" || top == ".DS_Store" || strings.HasPrefix(top, "._")
}

var errBesideTop = errors.New("is not in the top directory, which is stripped")

// place returns where a path of the archive is in the directory.
func (t *tree) place(name string) (string, error) {
	name, err := localPath(name)
	if err != nil || t.strip == "" {
		return name, err
	}
	switch top, rest, _ := strings.Cut(name, "/"); {
	case top != t.strip:
		return top, errBesideTop
	case rest == "":
		return ".", nil
	default:
		return rest, nil
	}
}
