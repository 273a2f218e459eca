package tarx

import (
	"cmp"
	"strconv"
	"strings"
)

// extensions is what GNU and pax headers have said of the entry that follows.
type extensions struct {
	name, link, size, modTime string
	// sparseName is the true name of a file that is stored under a made-up one.
	sparseName string
	sparse     bool
}

// add takes in one header. Global pax headers, such as the commit id that git
// archive writes, and volume labels say nothing that is needed.
func (x *extensions) add(kind Kind, data []byte) error {
	switch kind {
	case 'L':
		x.name = field(data)
	case 'K':
		x.link = field(data)
	case 'x':
		return x.addRecords(string(data))
	}
	return nil
}

// addRecords reads lines of "LENGTH KEY=VALUE". The length is of the whole line.
func (x *extensions) addRecords(records string) error {
	for records != "" {
		digits, _, _ := strings.Cut(records, " ")
		length, err := strconv.Atoi(digits)
		if err != nil || length < len(digits)+2 || length > len(records) || records[length-1] != '\n' {
			return ErrHeader
		}
		key, value, ok := strings.Cut(records[len(digits)+1:length-1], "=")
		if !ok {
			return ErrHeader
		}
		records = records[length:]
		// The clones let a caller keep a name without keeping the whole header.
		switch key {
		case "path":
			x.name = strings.Clone(value)
		case "linkpath":
			x.link = strings.Clone(value)
		case "size":
			x.size = value
		case "mtime":
			x.modTime, _, _ = strings.Cut(value, ".")
		case "GNU.sparse.name":
			x.sparseName = value
		}
		x.sparse = x.sparse || strings.HasPrefix(key, "GNU.sparse.")
	}
	return nil
}

func (x *extensions) apply(e *Entry) (err error) {
	e.Name, e.Link = cmp.Or(x.sparseName, x.name, e.Name), cmp.Or(x.link, e.Link)
	if x.sparse {
		e.Kind = Sparse
	}
	if x.size != "" {
		e.Size, err = strconv.ParseInt(x.size, 10, 62)
	}
	if x.modTime != "" && err == nil {
		e.ModTime, err = strconv.ParseInt(x.modTime, 10, 64)
	}
	if err != nil || e.Size < 0 {
		return ErrHeader
	}
	return nil
}
