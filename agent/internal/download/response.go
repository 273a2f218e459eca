package download

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"

	"sm-agent/internal/text"
)

const (
	gzipMagic = "\x1f\x8b"
	// maxValidator bounds what a server can have stored with a file.
	maxValidator = 512
)

// span says which part of a file a response holds: from first to before end.
// end and total are -1 if the server does not say.
type span struct {
	first, end, total int64
	// partial says that the server gave a range, so its end need not be the file's.
	partial bool
}

func hasFile(response *http.Response) bool {
	code := response.StatusCode
	return code == http.StatusOK || code == http.StatusNonAuthoritativeInfo || code == http.StatusPartialContent
}

// spanOf reads a response's headers. A Content-Range counts with a 200 too,
// which is how Apache ACE's design resumes. ok is false if they make no sense.
func spanOf(response *http.Response) (s span, ok bool) {
	value, length := response.Header.Get("Content-Range"), response.ContentLength
	if value == "" && response.StatusCode < http.StatusPartialContent {
		return span{end: length, total: length}, true
	}
	s, ok = parseRange(value)
	if ok && s.first >= 0 && s.end >= 0 && length >= 0 && length != s.end-s.first {
		return span{first: -1, end: -1, total: -1}, false
	}
	return s, ok && s.first >= 0
}

// parseRange reads "bytes FIRST-LAST/TOTAL". The range or the total may be *,
// and a server that makes the file as it goes may leave LAST out.
func parseRange(value string) (span, bool) {
	invalid := span{first: -1, end: -1, total: -1}
	value = strings.TrimLeft(strings.TrimPrefix(strings.ToLower(strings.TrimSpace(value)), "bytes"), " =")
	part, total, _ := strings.Cut(value, "/")
	first, last, dash := strings.Cut(part, "-")
	s := span{first: number(first), end: number(last), total: number(total), partial: true}
	if s.end >= 0 {
		s.end++
	}
	switch {
	case s.total < 0 && total != "*" && total != "":
		return invalid, false
	case part == "*":
		return s, true
	case !dash, s.first < 0, s.end < 0 && last != "" && last != "*":
		return invalid, false
	case s.end >= 0 && s.end < s.first, s.total >= 0 && max(s.first, s.end) > s.total:
		return invalid, false
	}
	return s, true
}

// number returns -1 unless s is all digits, and far from overflow.
func number(s string) int64 {
	n, err := strconv.ParseUint(strings.TrimSpace(s), 10, 62)
	if err != nil {
		return -1
	}
	return int64(n)
}

// isFramed reports whether the body's end can be told from a cut connection.
func isFramed(response *http.Response) bool {
	return response.ContentLength >= 0 || len(response.TransferEncoding) > 0
}

// version holds the validators by which a server tells one content of a URL from another.
type version struct {
	etag, modified string
	// tooRecent says that modified was the server's current second, in which the file could change again.
	tooRecent bool
}

func versionOf(response *http.Response) version {
	get := func(key string) string {
		// The value is stored as JSON, and must come back as it was.
		if value := response.Header.Get(key); len(value) <= maxValidator && strings.ToValidUTF8(value, "") == value {
			return value
		}
		return ""
	}
	modified := get("Last-Modified")
	return version{get("ETag"), modified, modified != "" && modified == get("Date")}
}

// ifRange returns the value for If-Range, or "". A weak tag, a date in place of a weak tag, and too recent a date are not allowed.
func (v version) ifRange() string {
	if strings.HasPrefix(v.etag, `"`) {
		return v.etag
	} else if strings.HasPrefix(v.etag, "W/") || v.tooRecent {
		return ""
	}
	return v.modified
}

func (v version) contradicts(other version) bool {
	differ := func(a, b string) bool { return a != "" && b != "" && a != b }
	if v.etag != "" && v.ifRange() == v.etag && other.etag == v.etag {
		return false // servers behind one name may differ in their dates
	}
	return differ(v.etag, other.etag) || differ(v.modified, other.modified)
}

// confirms reports whether both are known to be the same content.
func (v version) confirms(other version) bool {
	return v.ifRange() != "" && v.ifRange() == other.ifRange()
}

// compression returns the Content-Encoding, if it is one. Storage services pass
// on any word that an uploader gave, such as "utf-8".
func compression(response *http.Response) string {
	value := strings.ToLower(strings.Join(response.Header.Values("Content-Encoding"), ","))
	for word := range strings.FieldsSeq(strings.ReplaceAll(value, ",", " ")) {
		switch word = strings.TrimPrefix(word, "x-"); word {
		case "gzip", "deflate", "br", "zstd", "compress":
			return word
		}
	}
	return ""
}

func isGzipName(name string) bool {
	name = strings.ToLower(name)
	return strings.HasSuffix(name, ".gz") || strings.HasSuffix(name, ".tgz")
}

// decode returns the content of a body that starts at the file's first byte.
// Compression is never asked for, but some servers apply it anyway, and others
// only mean that the file itself is a .gz.
func decode(response *http.Response, name string) (content io.Reader, decoded bool, err error) {
	switch coding := compression(response); coding {
	case "":
		return response.Body, false, nil
	case "gzip":
	default:
		return nil, false, fmt.Errorf("%s sends the file with the Content-Encoding %s, which was not asked for", response.Request.URL.Host, text.Quote(coding))
	}
	raw := bufio.NewReader(response.Body)
	start, err := raw.Peek(1024)
	if err != nil && err != io.EOF { //nolint:errorlint // only a bare EOF is a clean end
		return nil, false, err
	}
	if !bytes.HasPrefix(start, []byte(gzipMagic)) || isGzipName(name) && !holdsGzip(start) {
		return raw, false, nil
	}
	if content, err = gzip.NewReader(raw); err != nil {
		return nil, false, temporary(response.Request.URL, err)
	}
	return content, true, nil
}

// holdsGzip reports whether the start of a gzip stream unpacks to another.
func holdsGzip(start []byte) bool {
	var inner [len(gzipMagic)]byte
	if r, err := gzip.NewReader(bytes.NewReader(start)); err == nil {
		_, _ = io.ReadFull(r, inner[:]) // what is not read does not match
	}
	return string(inner[:]) == gzipMagic
}
