package ddi

import (
	"io"
	"net/http"
	"strings"
	"time"

	"sm-agent/fleet/internal/core"
)

func (h *Handler) download(c call) error {
	if !h.downloads.TryAcquire(1) {
		return errBusy
	}
	defer h.downloads.Release(1)
	var file core.Artifact
	err := h.inTurn(c.Context(), func() (err error) {
		file, err = h.fleet.ArtifactFor(c.Context(), c.unit.id, c.number("version"), c.PathValue("file"), c.unit.arch)
		return err
	})
	if err != nil {
		return err
	}
	content, err := h.fleet.Blobs.Open(c.Context(), file.SHA256)
	if err != nil {
		return err
	}
	defer content.Close()
	if strings.Contains(c.Header.Get("Range"), ",") { // no device asks for several, and each would be a request to the store
		c.Header.Del("Range")
	}
	c.w.Header().Set("Content-Type", "application/octet-stream")
	c.w.Header().Set("ETag", `"`+file.SHA256+`"`)
	c.w.Header().Set("Cache-Control", "private")
	connection := http.NewResponseController(c.w)
	http.ServeContent(c.w, c.Request, "", time.Time{}, watched{content, func(n int) {
		_ = connection.SetWriteDeadline(time.Now().Add(stall))
		h.downloaded.Add(float64(n))
		h.seen.note(c.unit, h.fleet.Clock(), h.fleet.OnlineFor) // it may not poll meanwhile
	}})
	return nil
}

// watched tells of each read.
type watched struct {
	io.ReadSeeker
	progress func(n int)
}

func (w watched) Read(p []byte) (int, error) {
	n, err := w.ReadSeeker.Read(p)
	w.progress(n)
	return n, err
}
