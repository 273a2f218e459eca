package download

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"

	"sm-agent/agent/internal/web"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

// overlapBytes is how much of a file with no check is asked for twice.
const overlapBytes, minOverlap = 4096, 32

var (
	errChanged  = errors.New("the file on the server is not the one that was begun")
	errBadRange = errors.New("it answers with another range than was asked for")
)

// transfer returns nil once the file is as long as it will get.
func (f *fetch) transfer(ctx context.Context, u *url.URL) error {
	if err := f.checkSpace(ctx, u); err != nil {
		return err
	}
	if source := digest(u.Scheme, u.Host, u.Path); source != f.state.source && f.checked() {
		// Each mirror has tags of its own, and the check will tell if the content differs.
		f.state.version, f.state.noRanges = version{}, false
	}
	f.skipOverlap = false // time has passed, so the overlap is due again
	for restarted := false; ; {
		if f.checked() && f.have > 0 && f.have == f.total() {
			return nil
		}
		done, err := f.request(ctx, u)
		if done && f.unconfirmed {
			err = f.compareStart(ctx, u)
		}
		if !errors.Is(err, errChanged) {
			if done || err != nil {
				return err
			}
			continue
		}
		if err := f.startOver(u); err != nil {
			return err
		} else if restarted {
			return temporary(u, errChanged)
		}
		restarted = true
	}
}

// checkSpace refuses a file that will not fit, before any of it is fetched.
func (f *fetch) checkSpace(ctx context.Context, u *url.URL) error {
	if f.headSize == nil && f.total() == 0 && f.have == 0 {
		size, err := f.head(ctx, u)
		if f.headSize = &size; asksForPause(err) {
			return err
		}
		return f.ensureRoom(f.exactHeadSize())
	}
	return f.ensureRoom(f.total())
}

// startOver discards the bytes kept. It does so a bounded number of times, since a
// file that changes at each request would seem to make progress for ever.
func (f *fetch) startOver(u *url.URL) error {
	logx.Infof("download of %s: %v, so it starts again", f.about.Name, errChanged)
	if err := f.restart(); err != nil {
		return err
	}
	f.headSize = &proto.Size{Bytes: -1} // it was about the other file
	if f.restarts > max(f.current().Retries, 2) {
		return fmt.Errorf("%s: the file keeps changing, and never arrives in one piece", u.Host)
	}
	return nil
}

// resumeAt returns the offset to ask for.
func (f *fetch) resumeAt() int64 {
	switch {
	case f.state.noRanges:
		return 0
	case f.checked(), f.skipOverlap:
		return f.have
	case f.shortLength > 0: // a link that carries little between cuts must still make progress
		return max(f.have-min(overlapBytes, max(f.shortLength/4, minOverlap)), 0)
	}
	return max(f.have-overlapBytes, 0)
}

// request asks for the rest of the file once. It returns false and no error if
// the next request should follow at once.
func (f *fetch) request(ctx context.Context, u *url.URL) (done bool, err error) {
	from, header := f.resumeAt(), http.Header{}
	if from > 0 {
		header.Set("Range", fmt.Sprintf("bytes=%d-", from))
		if tag := f.state.version.ifRange(); tag != "" {
			header.Set("If-Range", tag)
		}
	}
	response, err := f.send(ctx, web.Request{URL: u, Header: header, Verified: f.checked()})
	if err != nil {
		return false, err
	}
	defer response.Body.Close()
	s, usable := spanOf(response)
	if response.StatusCode == http.StatusRequestedRangeNotSatisfiable && from > 0 {
		agrees := (s.total < 0 || s.total == f.have) && (f.state.total == 0 || f.state.total == f.have)
		if from == f.have && agrees && !f.state.version.contradicts(versionOf(response)) {
			return true, nil
		}
		f.state.noRanges = s.total < 0 || s.total > from // the range was valid, so the server refuses all ranges
		return false, errChanged
	}
	if !hasFile(response) {
		return false, f.statusError(response)
	}
	// A range of a compressed stream is not a range of the file.
	if !usable || s.first > from || s.first > 0 && compression(response) != "" && !isGzipName(f.state.name) {
		if from == 0 {
			return false, &web.Error{Host: u.Host, Err: errBadRange}
		}
		f.state.noRanges = true
		return false, nil
	}
	sameTags := !f.state.version.contradicts(versionOf(response))
	done, err = f.readResponse(ctx, u, response, s)
	if errors.Is(err, errChanged) && from > 0 && !s.partial && sameTags {
		f.state.noRanges = true // the server ignores ranges, or sends them with no Content-Range
	}
	return done, err
}

// readResponse adds what is new in a response to the file.
func (f *fetch) readResponse(ctx context.Context, u *url.URL, response *http.Response, s span) (done bool, err error) {
	content, framed, decoded := io.Reader(response.Body), isFramed(response), false
	if s.first == 0 {
		if content, decoded, err = decode(response, f.state.name); err != nil {
			return false, err
		} else if decoded {
			s, framed = span{end: -1, total: -1}, true // gzip marks its own end
		}
	}
	if err := f.accept(u, s, versionOf(response), decoded); err != nil {
		return false, err
	}
	had := f.have
	end, err := f.receive(ctx, response.Request.URL, content, s)
	if end > s.first && (err != nil || end < had || !framed && end != s.end) {
		f.shortLength = end - s.first
	}
	if f.have > had {
		f.atEnd, f.skipOverlap = false, false
	}
	if err != nil {
		return false, err
	}
	return f.isComplete(u, s, end, framed, f.have > had)
}

// compareStart fetches the start of an unconfirmed file again, and compares it. Most
// formats have a date, a length or a checksum near their start.
func (f *fetch) compareStart(ctx context.Context, u *url.URL) error {
	start := f.buffer[:min(overlapBytes, f.have)]
	response, err := f.send(ctx, web.Request{URL: u, Header: http.Header{"Range": {fmt.Sprintf("bytes=0-%d", len(start)-1)}}})
	if err != nil {
		return err
	}
	defer response.Body.Close()
	s, usable := spanOf(response)
	if !hasFile(response) {
		return f.statusError(response)
	} else if !usable || s.first > 0 {
		return errChanged
	}
	content, _, err := decode(response, f.state.name)
	if err != nil {
		return err
	}
	n, err := io.ReadFull(content, start)
	if !f.holds(start[:n], 0) {
		return errChanged
	} else if err != nil && int64(n) != s.end && n < minOverlap {
		return temporary(u, err)
	}
	return nil
}
