package main

import (
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"sm-agent/test/rig"
)

const (
	downloadBytes = 1 << 30
	downloadCuts  = 20
)

func download(r *report) {
	path := rig.LastingDir(r) + "/image"
	file, err := os.Create(path)
	rig.Check(r, err)
	sum := sha256.New()
	_, err = io.CopyN(io.MultiWriter(file, sum), rand.NewChaCha8([32]byte{}), downloadBytes)
	rig.Check(r, err)
	rig.Check(r, file.Sync())
	rig.Check(r, file.Close())
	checked := rig.Fields{"sha256": fmt.Sprintf("%x", sum.Sum(nil))}

	r.run(func(r *report) { cutDownload(r, "HTTP, sha256", &image{path: path}, checked) })
	r.run(func(r *report) { cutDownload(r, "HTTPS, ACE, no check", &image{path: path, ace: true}, nil) })
	r.run(func(r *report) { uncutDownload(r, &image{path: path}, checked) })
}

// image serves a file. With ace, it does so over HTTPS, with no validator and no total.
type image struct {
	path       string
	ace        bool
	cuts, sent atomic.Int64
}

func (i *image) serve(w http.ResponseWriter, r *http.Request) {
	first, last := int64(0), int64(downloadBytes-1)
	ranged, _ := fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &first, &last)
	file, err := os.Open(i.path)
	if err != nil || first > last {
		w.WriteHeader(http.StatusRequestedRangeNotSatisfiable)
		return
	}
	defer file.Close()
	length := last + 1 - first
	if !i.ace {
		w.Header().Set("Content-Length", fmt.Sprint(length))
	}
	switch {
	case r.Method == http.MethodHead:
		return
	case ranged > 0 && i.ace:
		w.Header().Set("Content-Range", fmt.Sprintf("bytes %d-%d/*", first, last))
	case ranged > 0:
		w.Header().Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", first, last, downloadBytes))
		w.WriteHeader(http.StatusPartialContent)
	}
	allowed := length
	if i.cuts.Add(-1) >= 0 {
		allowed = downloadBytes / (downloadCuts + 1)
	}
	_, _ = file.Seek(first, io.SeekStart) // a failure would fail the download
	n, _ := io.CopyN(w, file, allowed)
	w.(http.Flusher).Flush()
	if i.sent.Add(n); n < length {
		panic(http.ErrAbortHandler)
	}
}

// downloader returns a device that keeps its files on a real disk, and is not yet started.
func downloader(r *report) (*rig.Device, *rig.Plugin) {
	d := rig.NewDevice(r)
	d.Agent.Set("state-dir", rig.LastingDir(r)+"/state")
	plugin := d.Agent.Plugin("pkg")
	plugin.On("install", "exit 0")
	return d, plugin
}

func finishDownload(r *report, d *rig.Device, id int) {
	if response := d.Final(rig.Update, id); response.Status != "successful" {
		r.Fatalf("the download failed: %s", response.Reason)
	}
}

func cutDownload(r *report, name string, source *image, fields rig.Fields) {
	d, plugin := downloader(r)
	web := rig.NewWeb(r, source.serve)
	if source.ace {
		ca := rig.NewCA(r)
		d.Agent.Set("download-ca", ca.File)
		web = rig.NewSecureWeb(r, ca.Issue("127.0.0.1"), nil, source.serve)
	}
	plugin.On("install", `exec cmp "$file" '`+source.path+`'`)
	source.cuts.Store(downloadCuts)
	d.Start()
	d.List()
	time.Sleep(2 * idleDelay)
	idle := d.Agent.Memory("RssAnon")
	most := idle
	d.Send(rig.Update, rig.DownloadRequest(1, web.URL+"/image", fields))
	for end := time.Now().Add(10 * time.Minute); len(d.Responses(rig.Update, 1)) < 2 && time.Now().Before(end); time.Sleep(5 * time.Millisecond) {
		most = max(most, d.Agent.Memory("RssAnon"))
	}
	finishDownload(r, d, 1)
	if left := source.cuts.Load(); left > 0 {
		r.Fatalf("%d of the cuts were never made", left)
	}
	extra := source.sent.Load() - downloadBytes
	r.check(fmt.Sprintf("%s: extra after %d cuts", name, downloadCuts), fmt.Sprintf("%d bytes, %.4f%%", extra, 100*float64(extra)/downloadBytes),
		"under 1%", extra < downloadBytes/100)
	r.check(name+": anonymous memory", mib(most-idle)+" over "+mib(idle), "under 2 MiB", most-idle < 2<<20)
}

// uncutDownload takes turns with curl, and compares the best runs, which other
// load has disturbed least. The agent's time runs to its first call of the
// plugin, so it includes syncing the file.
func uncutDownload(r *report, source *image, fields rig.Fields) {
	const rounds = 5
	d, plugin := downloader(r)
	url, copied := rig.NewWeb(r, source.serve).URL+"/image", rig.LastingDir(r)+"/copy"
	d.Start()
	d.List()
	var agent, curl []time.Duration
	for id := range rounds {
		began := time.Now()
		rig.Must(r, "sh", "-c", `curl -q -fsS --noproxy '*' "$1" | tee "$2" | sha256sum`, "sh", url, copied)
		curl = append(curl, time.Since(began))
		rig.Check(r, os.Remove(copied))

		gate := plugin.Hold("prepare")
		began = time.Now()
		d.Send(rig.Update, rig.DownloadRequest(id, url, fields))
		gate.WaitReached()
		agent = append(agent, time.Since(began))
		gate.Open()
		finishDownload(r, d, id)
	}
	spread := func(times []time.Duration) string {
		slices.Sort(times)
		return fmt.Sprintf("%.2f s (median %.2f, worst %.2f)", times[0].Seconds(), times[rounds/2].Seconds(), times[rounds-1].Seconds())
	}
	r.note("uncut: curl | tee | sha256sum", spread(curl))
	r.note("uncut: agent", spread(agent))
	ours, theirs := int64(slices.Min(agent)), int64(slices.Min(curl))
	r.check("uncut: agent / curl", ratio(ours, theirs), "at most 1.2x", ours*10 <= theirs*12)
}
