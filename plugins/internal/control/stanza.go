// Package control holds what the apt and opkg plugins have in common: Debian's
// control format, dependencies between packages, and the checks on a change.
package control

import (
	"bytes"
	"strings"
)

// Package is one version of a package, installed or available.
type Package struct {
	Name, Version, Architecture, Priority string
	// Essential is also set by Protected, and by its older name Important.
	Essential bool
	// Auto is set if opkg has installed it as a dependency.
	Auto bool
	// Depends includes Pre-Depends.
	Depends, Recommends, Provides, Replaces, Conflicts Relations
	// Size and SHA256 are those of a repository's file.
	Size, SHA256 string
	// Want, Flags and State are the three words of the Status field.
	Want, Flags, State string
}

// Present reports whether any of the package's files, conffiles aside, may be
// on the system.
func (p *Package) Present() bool {
	return p != nil && p.State != "" && p.State != "not-installed" && p.State != "config-files"
}

// Held reports whether the package is on hold, as dpkg or opkg records that.
func (p *Package) Held() bool {
	return p.Want == "hold" || strings.Contains(p.Flags, "hold")
}

// Parser collects the stanzas in the lines that it is given.
type Parser struct {
	Packages []*Package
	open     bool
}

// Line takes the next line. Every stanza must start with its Package field.
func (s *Parser) Line(line []byte) error {
	name, rest, _ := bytes.Cut(line, []byte{':'})
	if len(line) == 0 {
		s.open = false
	} else if string(name) == "Package" {
		s.Packages, s.open = append(s.Packages, &Package{}), true
	}
	if s.open {
		s.Packages[len(s.Packages)-1].set(name, bytes.TrimSpace(rest))
	}
	return nil
}

func (p *Package) set(field, value []byte) {
	switch string(field) {
	case "Package":
		p.Name = string(value)
	case "Version":
		p.Version = string(value)
	case "Architecture":
		p.Architecture = string(value)
	case "Priority":
		p.Priority = string(value)
	case "Essential", "Protected", "Important":
		p.Essential = p.Essential || string(value) == "yes"
	case "Depends", "Pre-Depends":
		p.Depends += Relations("," + string(value))
	case "Provides":
		p.Provides = Relations(value)
	case "Recommends":
		p.Recommends = Relations(value)
	case "Replaces":
		p.Replaces = Relations(value)
	case "Conflicts":
		p.Conflicts = Relations(value)
	case "Auto-Installed":
		p.Auto = string(value) == "yes"
	case "Size":
		p.Size = string(value)
	case "SHA256":
		p.SHA256 = string(value)
	case "Status":
		if words := strings.Fields(string(value)); len(words) == 3 {
			p.Want, p.Flags, p.State = words[0], words[1], words[2]
		}
	}
}
