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
	// roomStep is how much is written before the free space is looked at again.
	roomStep = 4 << 20
	// collectStep is how much is written between two calls of collect.
	collectStep = 32 << 20
)

// fetch is one call of Fetch.
type fetch struct {
	origin
	progress
	checks
	*entry
	course
	buffer []byte

	// advice is what HEAD said, if it has been asked.
	advice *proto.Size
	// roomUntil is the length up to which the file is known to fit.
	roomUntil int64
	// restarts counts the times that the bytes kept were given up.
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
	defer func() { f.close(err == nil || f.have > 0 && !isOwn(err)) }()
	if f.state.complete && f.stillGood() {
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
		err = f.persist(ctx, f.url, f.attempt)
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
	return f.shelf.claim(a.Operation, urlKey, moduleKey, f.current())
}

func (f *fetch) checkInPlace() error {
	info, err := os.Stat(f.url.Path)
	if err != nil {
		return err
	}
	return f.checkSize(info.Size())
}

// stillGood checks a file that was completed earlier, with no network.
func (f *fetch) stillGood() bool {
	var err error
	if f.signed != nil {
		f.signature, err = minisign.ParseSignature(f.state.signature)
	}
	if err = aboutSignature(err); err == nil {
		err = f.verify()
	}
	if err != nil {
		logx.Warnf("download of %s: the file that was kept no longer passes: %v", f.about.Name, err)
	}
	return err == nil
}

// begin gives up bytes that are known to be of another file, and tells of the start.
func (f *fetch) begin(isNew bool) error {
	s, file := &f.state, f.file
	s.complete, s.signature = false, nil
	otherSum := s.sha256 != "" && file.SHA256 != "" && s.sha256 != file.SHA256
	otherSize := file.Size > 0 && (f.have > file.Size || s.total > 0 && s.total != file.Size)
	if otherSum || otherSize || f.isLocal() {
		if err := f.reset(); err != nil {
			return own(err)
		}
	}
	f.course = course{pieced: f.have > 0}
	if f.measure(); isNew || f.have == 0 {
		f.tell(proto.DownloadStarted, "")
	}
	if f.have > 0 {
		f.tell(proto.DownloadResumed, "")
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
	f.tell(proto.DownloadComplete, "")
	return nil
}

// attempt gets the rest of the file from one mirror, and judges it.
func (f *fetch) attempt(ctx context.Context, u *url.URL) error {
	for {
		if err := f.transfer(ctx, u); err != nil {
			return err
		}
		err, pieced := f.verify(), f.pieced
		if err == nil || isOwn(err) {
			return err
		}
		if err := f.restart(); err != nil {
			return err
		}
		if !pieced || f.refetched {
			return err
		}
		f.refetched = true
		logx.Warnf("download of %s: %v; it was resumed, so it is fetched once more from the start", f.about.Name, err)
	}
}

// restart gives up the bytes kept.
func (f *fetch) restart() error {
	unranged := f.state.unranged
	err := f.reset()
	f.state.unranged, f.course, f.roomUntil = unranged, course{}, 0
	f.restarts++
	return own(err)
}

// copyLocal verifies a copy, since the original could change before it is installed.
func (f *fetch) copyLocal(ctx context.Context) error {
	original, info, err := durable.OpenRegular(f.url.Path)
	if err != nil {
		return err
	}
	defer original.Close()
	f.state.total = info.Size()
	for err = cmp.Or(f.checkSize(info.Size()), f.admit(info.Size())); err == nil; {
		var n int
		if n, err = original.Read(f.buffer); err == nil {
			err = cmp.Or(f.write(f.buffer[:n]), context.Cause(ctx))
		}
	}
	if errors.Is(err, io.EOF) {
		err = f.verify()
	}
	return own(err)
}

// total returns the size that the file must have, or 0.
func (f *fetch) total() int64 { return cmp.Or(f.state.total, f.file.Size) }

// advised returns the size that HEAD gave as exact, or 0.
func (f *fetch) advised() int64 {
	if f.advice == nil || f.advice.Estimate {
		return 0
	}
	return max(f.advice.Bytes, 0)
}

// measure brings the figures of the next event up to date.
func (f *fetch) measure() {
	if f.about.Bytes, f.about.Total = f.have, cmp.Or(f.total(), f.advised()); f.about.Total < f.have {
		f.about.Total = 0
	}
}

// admit sees that the file may have, and has room for, that size.
func (f *fetch) admit(size int64) error {
	if limit := f.current().MaxSize; limit > 0 && size > limit && !f.isLocal() {
		return own(fmt.Errorf("the file is larger than the limit of %s (download-max-size)", text.Size(limit)))
	}
	if size <= max(f.roomUntil, f.have) {
		return nil
	}
	room, err := f.shelf.makeRoom(size - f.have)
	f.roomUntil = f.have + min(room, roomStep)
	return own(err)
}

// write adds new bytes to the file.
func (f *fetch) write(p []byte) error {
	if err := f.admit(f.have + int64(len(p))); err != nil {
		return err
	}
	if err := f.withSpace(func() error { return f.append(p) }); err != nil {
		return err
	}
	if f.have%collectStep < int64(len(p)) {
		collect()
	}
	if f.measure(); f.due(time.Now()) {
		f.tell(proto.DownloadProgress, "")
	}
	return own(f.checkpoint())
}

// withSpace makes a change on disk, a second time if spares can give way for it.
func (f *fetch) withSpace(change func() error) error {
	err := change()
	if (errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)) && f.shelf.dropSpares() {
		err = change()
	}
	return own(err)
}

// collect frees what TLS leaves behind with each connection and each record.
// Whatever GOGC says, the runtime would let 1 MiB of that pile up.
func collect() { runtime.GC() }
