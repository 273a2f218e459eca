package download

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"runtime"
	"strconv"
	"syscall"
	"time"

	"sm-agent/agent"
	"sm-agent/internal/durable"
	"sm-agent/internal/logx"
	"sm-agent/internal/minisign"
	"sm-agent/internal/text"
	"sm-agent/proto"
)

const (
	bufferBytes = 128 << 10
	// roomStep is how much is written before the free space is checked again.
	roomStep = 4 << 20
	// gcStep is how much is written between two calls of collectGarbage.
	gcStep = 32 << 20
)

// fetch is one call of Fetch.
type fetch struct {
	origin
	progress
	checks
	*entry
	resumeState
	buffer []byte

	// headSize is the size that HEAD gave, or nil if no HEAD has been sent.
	headSize *proto.Size
	// roomUntil is the length up to which the file is known to fit.
	roomUntil int64
	// restarts counts how often the bytes kept were discarded.
	restarts  int
	refetched bool
	// interrupted says that a try has failed since bytes last came.
	interrupted bool
}

func (f *fetch) run(ctx context.Context, d *Downloader, what agent.Download) (path string, err error) {
	if f.origin, err = d.originOf(what.File); err != nil {
		return "", err
	}
	hashes := f.planChecks(what.Signed)
	if f.isLocal() && !f.checked() {
		return f.url.Path, f.checkInPlace()
	}
	dir, isNew := f.claim()
	f.buffer = make([]byte, bufferBytes)
	err = f.withSpace(func() (err error) {
		f.entry, err = openEntry(ctx, dir, nameOf(f.url), f.boot, hashes, f.buffer)
		return err
	})
	if err != nil {
		return "", err
	}
	defer func() { f.close(err == nil || f.have > 0 && !isDeviceError(err)) }()
	if f.state.complete && f.stillValid() {
		return f.path(), nil
	}
	if err := f.begin(isNew); err != nil {
		return "", err
	}
	if f.signed != nil {
		if err := f.getSignature(ctx); err != nil {
			return "", err
		}
	}
	if f.isLocal() {
		err = f.copyLocal(ctx)
	} else {
		err = f.retry(ctx, f.url, f.attempt)
	}
	if err != nil {
		return "", err
	}
	return f.path(), f.finish()
}

// claim gives each module a file of its own, since a plugin may move or change it.
func (f *fetch) claim() (dir string, isNew bool) {
	plain, a := *f.url, f.about
	plain.User, plain.Fragment = nil, ""
	urlKey := digest(plain.String())
	if f.isLocal() {
		urlKey = localKey
	}
	moduleKey := digest(a.SoftwareType, a.Name, a.Version, plain.String(), f.file.SHA256, strconv.FormatInt(f.file.Size, 10), f.file.Signature)
	return f.cache.claim(a.Operation, urlKey, moduleKey, f.current())
}

func (f *fetch) checkInPlace() error {
	info, err := os.Stat(f.url.Path)
	if err != nil {
		return err
	}
	return f.checkSize(info.Size())
}

// stillValid checks a file that was completed earlier, without using the network.
func (f *fetch) stillValid() bool {
	var err error
	if f.signed != nil {
		f.signature, err = minisign.ParseSignature(f.state.signature)
	}
	if err = signatureError(err); err == nil {
		err = f.verify()
	}
	if err != nil {
		logx.Warnf("download of %s: the file that was kept no longer passes: %v", f.about.Name, err)
	}
	return err == nil
}

// begin discards bytes that are known to be of another file, and reports the start.
func (f *fetch) begin(isNew bool) error {
	s, file := &f.state, f.file
	s.complete, s.signature = false, nil
	otherSum := s.sha256 != "" && file.SHA256 != "" && s.sha256 != file.SHA256
	otherSize := file.Size > 0 && (f.have > file.Size || s.total > 0 && s.total != file.Size)
	if otherSum || otherSize || f.isLocal() {
		if err := f.reset(); err != nil {
			return deviceError(err)
		}
	}
	f.resumeState = resumeState{joined: f.have > 0}
	if f.updateProgress(); isNew || f.have == 0 {
		f.report(proto.DownloadStarted, "")
	}
	if f.have > 0 {
		f.report(proto.DownloadResumed, "")
	}
	return nil
}

func (f *fetch) finish() error {
	f.state.complete, f.state.total = true, f.have
	if f.signature != nil {
		f.state.signature = f.signature.Bytes()
	}
	if err := f.withSpace(f.save); err != nil {
		return err
	}
	f.about.Bytes, f.about.Total = f.have, f.have
	f.report(proto.DownloadComplete, "")
	return nil
}

// attempt gets the rest of the file from one mirror, and verifies it.
func (f *fetch) attempt(ctx context.Context, u *url.URL) error {
	for {
		if err := f.transfer(ctx, u); err != nil {
			return err
		}
		err, joined := f.verify(), f.joined
		if err == nil || isDeviceError(err) {
			return err
		}
		if err := f.restart(); err != nil {
			return err
		}
		if !joined || f.refetched {
			return err
		}
		f.refetched = true
		logx.Warnf("download of %s: %v; it was resumed, so it is fetched once more from the start", f.about.Name, err)
	}
}

// restart discards the bytes kept.
func (f *fetch) restart() error {
	noRanges := f.state.noRanges
	err := f.reset()
	f.state.noRanges, f.resumeState, f.roomUntil = noRanges, resumeState{}, 0
	f.restarts++
	return deviceError(err)
}

// copyLocal verifies a copy, since the original could change before it is installed.
func (f *fetch) copyLocal(ctx context.Context) error {
	original, info, err := durable.OpenRegular(f.url.Path)
	if err != nil {
		return err
	}
	defer original.Close()
	f.state.total = info.Size()
	for err = cmp.Or(f.checkSize(info.Size()), f.ensureRoom(info.Size())); err == nil; {
		var n int
		if n, err = original.Read(f.buffer); err == nil {
			err = cmp.Or(f.write(f.buffer[:n]), context.Cause(ctx))
		}
	}
	if errors.Is(err, io.EOF) {
		err = f.verify()
	}
	return deviceError(err)
}

// total returns the size that the file must have, or 0.
func (f *fetch) total() int64 { return cmp.Or(f.state.total, f.file.Size) }

// exactHeadSize returns the size that HEAD gave as exact, or 0.
func (f *fetch) exactHeadSize() int64 {
	if f.headSize == nil || f.headSize.Estimate {
		return 0
	}
	return max(f.headSize.Bytes, 0)
}

// updateProgress sets the byte counts of the next event.
func (f *fetch) updateProgress() {
	if f.about.Bytes, f.about.Total = f.have, cmp.Or(f.total(), f.exactHeadSize()); f.about.Total < f.have {
		f.about.Total = 0
	}
}

// ensureRoom checks that a file of that size is allowed, and makes room for it.
func (f *fetch) ensureRoom(size int64) error {
	if limit := f.current().MaxSize; limit > 0 && size > limit && !f.isLocal() {
		return deviceError(fmt.Errorf("the file is larger than the limit of %s (download-max-size)", text.Size(limit)))
	}
	if size <= max(f.roomUntil, f.have) {
		return nil
	}
	room, err := f.cache.makeRoom(size - f.have)
	f.roomUntil = f.have + min(room, roomStep)
	return deviceError(err)
}

// write adds new bytes to the file.
func (f *fetch) write(p []byte) error {
	if err := f.ensureRoom(f.have + int64(len(p))); err != nil {
		return err
	}
	if err := f.withSpace(func() error { return f.append(p) }); err != nil {
		return err
	}
	if f.have%gcStep < int64(len(p)) {
		collectGarbage()
	}
	if f.updateProgress(); f.due(time.Now()) {
		f.report(proto.DownloadProgress, "")
	}
	return deviceError(f.checkpoint())
}

// withSpace makes a change on disk. If the disk is full, it removes the kept entries and tries again.
func (f *fetch) withSpace(change func() error) error {
	err := change()
	if (errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)) && f.cache.removeKept() {
		err = change()
	}
	return deviceError(err)
}

// collectGarbage frees what TLS allocates for each connection and each record.
// Whatever GOGC says, the runtime would let 1 MiB of that pile up.
func collectGarbage() { runtime.GC() }
