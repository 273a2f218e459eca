package control

import (
	"cmp"
	"strings"
)

const digits = "0123456789"

// CompareVersions orders two versions as dpkg and opkg do: by epoch, upstream version and revision.
func CompareVersions(a, b string) int {
	x, y := splitVersion(a), splitVersion(b)
	return cmp.Or(comparePart(x[0], y[0]), comparePart(x[1], y[1]), comparePart(x[2], y[2]))
}

// SameVersion reports whether two texts are one version, as 1.0, 0:1.0 and 1.00-0 are.
func SameVersion(a, b string) bool { return CompareVersions(a, b) == 0 }

func splitVersion(version string) (parts [3]string) {
	if epoch, rest, found := strings.Cut(version, ":"); found && strings.Trim(epoch, digits) == "" {
		parts[0], version = epoch, rest
	}
	if i := strings.LastIndexByte(version, '-'); i >= 0 && i < len(version)-1 {
		version, parts[2] = version[:i], version[i+1:]
	}
	parts[1] = version
	return parts
}

// comparePart compares runs of other characters and runs of digits in turn.
func comparePart(a, b string) int {
	for a != "" || b != "" {
		if order := cmp.Compare(rank(a), rank(b)); order != 0 {
			return order
		} else if rank(a) != 0 {
			a, b = a[1:], b[1:]
			continue
		}
		restA, restB := strings.TrimLeft(a, digits), strings.TrimLeft(b, digits)
		x, y := strings.TrimLeft(a[:len(a)-len(restA)], "0"), strings.TrimLeft(b[:len(b)-len(restB)], "0")
		if order := cmp.Or(cmp.Compare(len(x), len(y)), strings.Compare(x, y)); order != 0 {
			return order
		}
		a, b = restA, restB
	}
	return 0
}

// rank orders the first character of s: a tilde, then the end or a digit, then letters, then the rest.
func rank(s string) int {
	switch {
	case s == "", s[0] >= '0' && s[0] <= '9':
		return 0
	case s[0] == '~':
		return -1
	case s[0]|0x20 >= 'a' && s[0]|0x20 <= 'z':
		return int(s[0])
	}
	return int(s[0]) + 256
}
