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
const overlapBytes, leastOverlap = 4096, 32

var (
	errChanged  = errors.New("the file on the server is not the one that was begun")
	errBadRange = errors.New("it answers with another range than was asked for")
)

// transfer returns nil once the file is as long as it will get.
func (f *fetch) transfer(ctx context.Context, u *url.URL) error {
	if err := f.foresee(ctx, u); err != nil {
		return err
	}
	if source := digest(u.Scheme, u.Host, u.Path); source != f.state.source && f.checked() {
		// Each mirror has tags of its own, and the check will tell if the content differs.
		f.state.version, f.state.unranged = version{}, false
	}
	f.stalled = false // time has passed, so the overlap is due again
	for restarted := false; ; {
		if f.checked() && f.have > 0 && f.have == f.total() {
			return nil
		}
		done, err := f.request(ctx, u)
		if done && f.unsure {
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

// foresee refuses a file that will not fit, before any of it is fetched.
func (f *fetch) foresee(ctx context.Context, u *url.URL) error {
	if f.advice == nil && f.total() == 0 && f.have == 0 {
		size, err := f.head(ctx, u)
		if f.advice = &size; asksForPause(err) {
			return err
		}
		return f.admit(f.advised())
	}
	return f.admit(f.total())
}

// startOver is bounded, since a file that is new at each request makes progress for ever.
func (f *fetch) startOver(u *url.URL) error {
	logx.Infof("download of %s: %v, so it starts again", f.about.Name, errChanged)
	if err := f.restart(); err != nil {
		return err
	}
	f.advice = &proto.Size{Bytes: -1} // it was about the other file
	if f.restarts > max(f.current().Retries, 2) {
		return fmt.Errorf("%s: the file keeps changing, and never arrives in one piece", u.Host)
	}
	return nil
}

// resumeAt returns the offset to ask for.
func (f *fetch) resumeAt() int64 {
	switch {
	case f.state.unranged:
		return 0
	case f.checked(), f.stalled:
		return f.have
	case f.shortRun > 0: // a link that carries little between cuts must still get ahead
		return max(f.have-min(overlapBytes, max(f.shortRun/4, leastOverlap)), 0)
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
	response, err := f.ask(ctx, web.Request{URL: u, Header: header, Verified: f.checked()})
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
		f.state.unranged = s.total < 0 || s.total > from // the range was there, so the server refuses any
		return false, errChanged
	}
	if !carriesFile(response) {
		return false, f.refusal(response)
	}
	// A range of a compressed stream is not a range of the file.
	if !usable || s.first > from || s.first > 0 && compression(response) != "" && !isGzipName(f.state.name) {
		if from == 0 {
			return false, &web.Error{Host: u.Host, Err: errBadRange}
		}
		f.state.unranged = true
		return false, nil
	}
	sameTags := !f.state.version.contradicts(versionOf(response))
	done, err = f.take(ctx, u, response, s)
	if errors.Is(err, errChanged) && from > 0 && !s.partial && sameTags {
		f.state.unranged = true // it ignores a range, or else sends one with no word of it
	}
	return done, err
}

// take adds what is new in an answer to the file.
func (f *fetch) take(ctx context.Context, u *url.URL, response *http.Response, s span) (done bool, err error) {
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
		f.shortRun = end - s.first
	}
	if f.have > had {
		f.atEnd, f.stalled = false, false
	}
	if err != nil {
		return false, err
	}
	return f.conclude(u, s, end, framed, f.have > had)
}

// compareStart is the last look at a file that is unsure. Most formats have a
// date, a length or a checksum near their start.
func (f *fetch) compareStart(ctx context.Context, u *url.URL) error {
	start := f.buffer[:min(overlapBytes, f.have)]
	response, err := f.ask(ctx, web.Request{URL: u, Header: http.Header{"Range": {fmt.Sprintf("bytes=0-%d", len(start)-1)}}})
	if err != nil {
		return err
	}
	defer response.Body.Close()
	s, usable := spanOf(response)
	if !carriesFile(response) {
		return f.refusal(response)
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
	} else if err != nil && int64(n) != s.end && n < leastOverlap {
		return temporary(u, err)
	}
	return nil
}
