package download

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"os"
	"time"

	"sm-agent/agent/internal/web"
	"sm-agent/proto"
)

// headTimeout bounds a HEAD request, which some servers never answer.
const headTimeout = 10 * time.Second

// Size implements agent.Fetcher. Someone is waiting, so each mirror gets one try.
func (d *Downloader) Size(ctx context.Context, file *proto.File) (proto.Size, error) {
	unknown := proto.Size{Bytes: -1}
	o, err := d.originOf(file)
	if err != nil {
		return unknown, err
	}
	if o.isLocal() {
		info, err := os.Stat(o.url.Path)
		if err != nil {
			return unknown, err
		}
		return proto.Size{Bytes: info.Size()}, nil
	}
	mirrors, err := d.mirrors(ctx, o.url)
	for _, u := range mirrors {
		size, headErr := o.head(ctx, u)
		if headErr == nil && size.Bytes >= 0 {
			return size, nil
		}
		failure := headErr
		if !asksForPause(headErr) {
			// A signed URL is often valid only for GET.
			if size, failure = o.firstByte(ctx, u); failure == nil || headErr == nil {
				return size, nil
			}
		}
		err = cmp.Or(err, failure)
	}
	return unknown, err
}

func asksForPause(err error) bool {
	e, ok := errors.AsType[*web.Error](err)
	return ok && e.RetryAfter > 0
}

// head asks for the size. Many servers give a length of 0 for any HEAD, so 0 means unknown.
func (o origin) head(ctx context.Context, u *url.URL) (proto.Size, error) {
	ctx, cancel := context.WithTimeout(ctx, headTimeout)
	defer cancel()
	response, err := o.send(ctx, web.Request{Method: http.MethodHead, URL: u, Verified: true})
	if err != nil {
		return proto.Size{Bytes: -1}, err
	}
	defer response.Body.Close()
	switch estimate := number(response.Header.Get("X-ACE-DpSize")); {
	case response.StatusCode != http.StatusOK:
		return proto.Size{Bytes: -1}, o.statusError(response)
	case response.ContentLength > 0:
		return proto.Size{Bytes: response.ContentLength, Estimate: compression(response) != ""}, nil
	case estimate > 0:
		return proto.Size{Bytes: estimate, Estimate: true}, nil
	}
	return proto.Size{Bytes: -1}, nil
}

// firstByte learns the size from the headers of a GET.
func (o origin) firstByte(ctx context.Context, u *url.URL) (proto.Size, error) {
	response, err := o.send(ctx, web.Request{URL: u, Header: http.Header{"Range": {"bytes=0-0"}}, Verified: true})
	if err != nil {
		return proto.Size{Bytes: -1}, err
	}
	defer response.Body.Close()
	if !hasFile(response) && response.StatusCode != http.StatusRequestedRangeNotSatisfiable {
		return proto.Size{Bytes: -1}, o.statusError(response)
	}
	s, _ := spanOf(response) // a range that is not valid has no total
	return proto.Size{Bytes: s.total, Estimate: s.total >= 0 && compression(response) != ""}, nil
}
