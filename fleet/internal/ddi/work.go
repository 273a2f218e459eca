package ddi

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"sm-agent/fleet/internal/core"
)

// Deployment is the answer at the link deploymentBase.
type Deployment struct {
	ID         int64 `json:"id,string"`
	Deployment struct {
		Download string  `json:"download"`
		Update   string  `json:"update"`
		Chunks   []Chunk `json:"chunks"`
	} `json:"deployment"`
}

// Chunk is one module. Its Part is the software type.
type Chunk struct {
	Part      string     `json:"part"`
	Name      string     `json:"name"`
	Version   string     `json:"version"`
	Artifacts []Artifact `json:"artifacts"`
	Metadata  []Pair     `json:"metadata,omitempty"`
}

// Pair is an entry of a chunk's metadata.
type Pair struct {
	Key   string `json:"key"`
	Value string `json:"value"`
}

// Artifact is a file to download.
type Artifact struct {
	Filename string `json:"filename"`
	Size     int64  `json:"size"`
	Hashes   struct {
		SHA1   string `json:"sha1"`
		MD5    string `json:"md5"`
		SHA256 string `json:"sha256"`
	} `json:"hashes"`
	Links struct {
		Download Link `json:"download"`
		// Plain is for a client that is built without TLS.
		Plain Link `json:"download-http,omitzero"`
	} `json:"_links"`
}

// Link holds an absolute URL.
type Link struct {
	Href string `json:"href"`
}

func chunkOf(w *core.Work, base string) Chunk {
	chunk := Chunk{Part: w.SoftwareType, Name: w.Name, Version: w.Version, Artifacts: []Artifact{}}
	add := func(when bool, key, value string) {
		if when {
			chunk.Metadata = append(chunk.Metadata, Pair{key, value})
		}
	}
	add(w.Remove, "action", "remove")
	add(w.Critical, "critical", "true")
	add(w.Timetable != "", "timetable", w.Timetable)
	add(w.Timetable != "", "timezone", w.Timezone)
	if file := w.Artifact; file != nil {
		add(file.Signature != "", "signature", file.Signature)
		a := Artifact{Filename: file.Filename, Size: file.Size}
		a.Hashes.SHA1, a.Hashes.MD5, a.Hashes.SHA256 = file.SHA1, file.MD5, file.SHA256
		a.Links.Download.Href = fmt.Sprintf("%s/softwaremodules/%d/artifacts/%s", base, w.VersionID, url.PathEscape(file.Filename))
		if strings.HasPrefix(base, "http:") {
			a.Links.Plain = a.Links.Download
		}
		chunk.Artifacts = append(chunk.Artifacts, a)
	}
	return chunk
}

func (h *Handler) deployment(c call) error {
	var work *core.Work
	err := h.inTurn(c.Context(), func() (err error) {
		work, err = h.fleet.Fetch(c.Context(), c.unit.device(), c.number("action"))
		return err
	})
	if err != nil {
		return err
	}
	d := Deployment{ID: work.ID}
	// Never "skip", at which SWUpdate reports a success without installing. What must wait is not linked.
	d.Deployment.Download, d.Deployment.Update = "forced", "forced"
	d.Deployment.Chunks = []Chunk{chunkOf(work, h.base(c.Request, c.unit.address))}
	c.w.Header()["Content-Type"], c.w.Header()["Cache-Control"] = jsonType, noStore
	_ = json.NewEncoder(c.w).Encode(d) // it asks again
	return nil
}

func (h *Handler) cancellation(c call) error {
	u, err := h.identify(c.Request, c.unit.address, true)
	if err != nil {
		return err
	} else if !u.cancel || u.action != c.number("action") {
		return &refusal{http.StatusNotFound, "there is no such cancellation"}
	}
	c.w.Header()["Content-Type"], c.w.Header()["Cache-Control"] = jsonType, noStore
	fmt.Fprintf(c.w, `{"id":"%d","cancelAction":{"stopId":"%[1]d"}}`, u.action)
	return nil
}
