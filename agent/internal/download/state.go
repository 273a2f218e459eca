package download

import (
	"bytes"
	"encoding/base64"
	"errors"
	"io"
	"net/url"
	"path"
	"path/filepath"
	"strings"

	"sm-agent/internal/durable"
	"sm-agent/internal/jsonx"
)

const (
	// stateName cannot clash with a file's name, which never starts with a dot.
	stateName     = ".state"
	formatLine    = "sm-agent-download 1\n"
	maxStateBytes = 64 << 10
	maxNameBytes  = 100
)

// state is stored beside a file. It holds no URL, since that may hold a secret.
type state struct {
	name string
	// synced is how many bytes survive a power cut, and crc is their CRC-32.
	synced int64
	crc    uint32
	// boot is the id of the boot in which any later bytes were written.
	boot string

	// source is a digest of the mirror that version and total are from.
	source  string
	version version
	total   int64 // 0 if it is not known
	// sha256 is the digest that the request gave.
	sha256 string
	// noRanges says that the server's ranges cannot be used.
	noRanges bool

	// complete says that the file passed its checks, for the operation that has it.
	complete  bool
	signature []byte
}

func (s state) write(dir string) error {
	return durable.WriteFile(filepath.Join(dir, stateName), 0o600, func(out io.Writer) error {
		if _, err := io.WriteString(out, formatLine); err != nil {
			return err
		}
		return jsonx.Encode(out, func(w *jsonx.Writer) {
			w.String("name", s.name)
			w.Int("synced", s.synced)
			w.Int("crc32", int64(s.crc))
			w.OptString("boot", s.boot)
			w.OptString("source", s.source)
			w.OptString("etag", s.version.etag)
			w.OptString("modified", s.version.modified)
			w.OptBool("young", s.version.tooRecent)
			w.OptInt("total", s.total)
			w.OptString("sha256", s.sha256)
			w.OptBool("unranged", s.noRanges)
			w.OptBool("complete", s.complete)
			w.OptString("signature", base64.StdEncoding.EncodeToString(s.signature))
		})
	})
}

func readState(dir string) (state, error) {
	f, _, err := durable.OpenRegular(filepath.Join(dir, stateName))
	if err != nil {
		return state{}, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxStateBytes))
	if err != nil {
		return state{}, err
	}
	return parseState(data)
}

func parseState(data []byte) (state, error) {
	data, known := bytes.CutPrefix(data, []byte(formatLine))
	doc, err := jsonx.Parse(data)
	if err != nil || !known {
		return state{}, errors.New("it is damaged, or in a format that this version does not know")
	}
	o := jsonx.Root(doc)
	s := state{
		name: o.String("name"), synced: o.Int("synced"), crc: uint32(o.Int("crc32")), boot: o.String("boot"),
		source: o.String("source"), version: version{o.String("etag"), o.String("modified"), o.Bool("young")}, total: o.Int("total"),
		sha256: o.String("sha256"), noRanges: o.Bool("unranged"), complete: o.Bool("complete"),
	}
	s.signature, _ = base64.StdEncoding.DecodeString(o.String("signature")) // a damaged one does not verify
	if s.name != safeName(s.name) {
		o.Fail("name", "is not the name of a download")
	}
	return s, o.Err()
}

// nameOf returns the name under which a URL's file is handed over.
func nameOf(u *url.URL) string { return safeName(path.Base(u.Path)) }

// safeName keeps only characters that no shell script can misread. Plugins look at
// the extension, so a long name loses its start.
func safeName(name string) string {
	name = strings.Map(func(r rune) rune {
		if r >= 'a' && r <= 'z' || r >= 'A' && r <= 'Z' || r >= '0' && r <= '9' || strings.ContainsRune(".-_+", r) {
			return r
		}
		return '_'
	}, name)
	if name = name[max(len(name)-maxNameBytes, 0):]; strings.IndexAny(name, ".-+") == 0 {
		name = "_" + name[max(len(name)+1-maxNameBytes, 0):]
	}
	if strings.Trim(name, "._") == "" {
		return "file"
	}
	return name
}
