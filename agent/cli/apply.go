package cli

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"sm-agent/internal/durable"
	"sm-agent/proto"
)

func (in *invocation) apply() error {
	name := in.words[0]
	op, dir, err := readRequestFile(name)
	if err != nil {
		return usageError{err}
	}
	if in.has("prune") && op.Kind != proto.KindSync {
		return usagef("--prune is for a sync, whose file has a softwareList")
	}
	op.DryRun, op.Prune = op.DryRun || in.has("dry-run"), op.Prune || in.has("prune")
	for _, m := range op.Modules() {
		if m.File == nil {
			continue
		} else if err := resolvePaths(m.File, dir, op.DryRun); err != nil {
			return usagef("%s: url of %s: %w", name, m.Name, err)
		}
	}
	if err := op.Validate(); err != nil {
		return usagef("%s: %w", name, err)
	}
	return in.perform(op)
}

// readRequestFile returns a request that is not validated yet, and the directory that its paths start from.
func readRequestFile(name string) (op proto.Operation, dir string, err error) {
	source := os.Stdin
	if name != "-" {
		if source, err = os.Open(name); err != nil {
			return op, "", err
		}
		defer source.Close()
		// A pipe, such as /dev/stdin, has no neighbours.
		if info, err := source.Stat(); err == nil && info.Mode().IsRegular() {
			dir, _ = filepath.Split(name)
		}
	}
	data, err := io.ReadAll(io.LimitReader(source, proto.MaxRequestBytes+1))
	if err != nil {
		return op, "", err
	}
	if err = proto.ErrTooLarge; len(data) <= proto.MaxRequestBytes {
		op, err = proto.UnmarshalRequest("", data)
	}
	if err != nil {
		return op, "", fmt.Errorf("%s: %w", name, err)
	}
	return op, dir, nil
}

// resolvePaths turns each path of a module into a file URL, which only a local request may have.
func resolvePaths(f *proto.File, dir string, dryRun bool) (err error) {
	// A signature itself has several lines.
	if isPath(f.Signature) && !strings.Contains(f.Signature, "\n") {
		if f.Signature, _, err = locate(dir, f.Signature); err != nil {
			return err
		}
	}
	if !isPath(f.URL) {
		return nil
	}
	var path string
	if f.URL, path, err = locate(dir, f.URL); err != nil || dryRun || f.SHA256+f.Signature != "" {
		return err
	}
	// A file that has a checksum is copied before the update waits, so its medium can then be removed.
	if f.SHA256, err = durable.SHA256(path); errors.Is(err, fs.ErrNotExist) {
		return nil // a sync may not need it; otherwise the update fails before it changes anything
	}
	return err
}

// isPath reports whether a location is not a URL. A file's name may have a colon, as in a version's epoch.
func isPath(location string) bool {
	scheme, rest, _ := strings.Cut(strings.ToLower(location), ":")
	isURL := rest != "" && (scheme == "file" || scheme == "http" || scheme == "https") || strings.HasPrefix(rest, "//")
	return location != "" && !isURL
}

// locate takes a path as it is written. Only if there is no such file is it read as a path
// from Windows, or as part of a URL. It is not cleaned, since ".." may follow a link.
func locate(dir, written string) (location, path string, err error) {
	if filepath.IsAbs(written) {
		dir = ""
	} else if !filepath.IsAbs(dir) {
		workingDir, err := os.Getwd()
		if err != nil {
			return "", "", err
		}
		dir = strings.TrimSuffix(workingDir, "/") + "/" + dir
	}
	path = dir + written
	unescaped, _ := url.PathUnescape(written) // it is empty after an error
	for _, name := range []string{written, strings.ReplaceAll(written, `\`, "/"), unescaped} {
		if _, err := os.Stat(dir + name); err == nil && name != "" {
			path = dir + name
			break
		}
	}
	return (&url.URL{Scheme: "file", Path: path}).String(), path, nil
}
