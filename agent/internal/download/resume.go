package download

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/url"

	"sm-agent/agent/internal/web"
	"sm-agent/proto"
)

// resumeState is what the responses so far have shown about the bytes kept.
//
// Bytes that a response repeats are compared with those on disk. That one rule
// covers an overlap, a range that starts early, and a server without ranges.
type resumeState struct {
	// joined says that the bytes are from more than one response. unconfirmed says that
	// neither a check nor the server confirms that they are of one version.
	joined, unconfirmed bool
	// shortLength is the length of the last response that stopped early.
	shortLength int64
	// atEnd says that the last response gave no total, and stopped at the end of the
	// bytes kept. skipOverlap says that it held only the overlap, so the next request
	// asks for none.
	atEnd, skipOverlap bool
	// saved says that the state on disk is of this boot and this version.
	saved bool
}

// accept decides from a response's headers whether it matches the bytes kept.
func (f *fetch) accept(u *url.URL, s span, v version, decoded bool) error {
	if err := f.checkSize(s.total); err != nil && s.total >= 0 {
		return fmt.Errorf("%s: %w", u.Host, err)
	}
	if f.have > 0 && (f.state.version.contradicts(v) || s.total >= 0 && (s.total < f.have || f.state.total > 0 && s.total != f.state.total)) {
		return errChanged
	}
	size := cmp.Or(f.total(), f.exactHeadSize())
	if s.total >= 0 {
		size = s.total
	} else if size == 0 && f.headSize != nil {
		size = f.headSize.Bytes / 2 // an estimate can be far too high
	}
	if err := f.ensureRoom(size); err != nil {
		return err
	}

	before := f.state
	if s.first > 0 {
		f.joined, f.unconfirmed = true, f.unconfirmed || !f.checked() && !before.version.confirms(v)
	}
	if f.have == 0 {
		f.state.total = 0
	}
	// A tag that comes later says nothing about the bytes before it.
	if f.have == 0 || f.checked() && before.version == (version{}) {
		f.state.version, f.state.source = v, digest(u.Scheme, u.Host, u.Path)
	}
	f.state.total, f.state.sha256, f.state.noRanges = max(f.state.total, s.total), f.file.SHA256, before.noRanges || decoded
	if f.updateProgress(); f.interrupted && s.first > 0 {
		f.report(proto.DownloadResumed, "")
	}
	if f.interrupted = false; f.have > 0 && f.saved {
		return nil
	}
	f.saved = true
	return f.withSpace(f.save)
}

// receive adds a body to the file, and returns the offset at which it stopped.
func (f *fetch) receive(ctx context.Context, u *url.URL, content io.Reader, s span) (int64, error) {
	for at := s.first; ; {
		rate := f.current().Rate
		n, readErr := content.Read(portion(f.buffer, rate))
		chunk, end := f.buffer[:n], at+int64(n)
		again := min(int64(n), f.have-at)
		switch {
		case s.end >= 0 && end > s.end, f.state.total > 0 && end > f.state.total, !f.holds(chunk[:again], at):
			return at, errChanged
		case f.file.Size > 0 && end > f.file.Size:
			return at, cmp.Or(f.restart(), fmt.Errorf("%s: the file's size is more than %d bytes", u.Host, f.file.Size))
		case again < int64(n):
			if err := f.write(chunk[again:]); err != nil {
				return at, err
			}
		}
		if at = end; readErr == io.EOF {
			return at, f.rateLimiter.wait(ctx, n, rate)
		} else if readErr != nil {
			return at, temporary(u, readErr)
		} else if err := f.rateLimiter.wait(ctx, n, rate); err != nil {
			return at, err
		}
	}
}

// isComplete decides whether a response that stopped at end, with no error, ended the file.
func (f *fetch) isComplete(u *url.URL, s span, end int64, framed, gained bool) (done bool, err error) {
	cut, total := temporary(u, web.ErrClosedEarly), f.total()
	switch {
	case !s.partial && framed:
		if end < f.have || end < f.state.total {
			return false, errChanged
		}
		return true, nil
	case end < f.have, end < s.end, end == 0:
		return false, cut
	case end == total, total == 0 && (end == f.exactHeadSize() || f.checked() && f.verify() == nil):
		return true, nil
	case total > 0 && s.partial && (framed || end == s.end) && (gained || !f.skipOverlap):
		f.skipOverlap = !gained // the server gives a piece at a time
		return false, nil
	case total > 0:
		return false, cut
	}

	// Nothing says how long the file is, so the server is asked for more.
	wasAtEnd := f.atEnd
	switch f.atEnd = true; {
	case gained:
		return false, nil
	case !s.partial && end < f.exactHeadSize(), s.partial && !framed && s.end < 0 && !wasAtEnd:
		return false, cut
	case !s.partial && wasAtEnd, s.partial && s.first == f.have:
		return true, nil
	case f.skipOverlap && wasAtEnd: // the server was asked for later bytes, and sent the same ones again
		return true, nil
	}
	f.skipOverlap = true
	return false, nil
}
