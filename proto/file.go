package proto

import "sm-agent/internal/jsonx"

// ParseFile reads and validates an object that has only the "url" and "auth" of a module.
func ParseFile(data []byte) (*File, error) {
	doc, err := jsonx.Parse(data)
	if err != nil {
		return nil, err
	}
	root := jsonx.Root(doc)
	file := readFile(root)
	if file.URL == "" {
		root.Fail("url", "is missing")
	}
	if err := root.Err(); err != nil {
		return nil, err
	}
	return &file, file.validate()
}
