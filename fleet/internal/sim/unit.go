package sim

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"sm-agent/fleet/internal/core"
	"sm-agent/fleet/internal/ddi"
)

// Unit is one simulated device. One goroutine at a time may use it.
type Unit struct {
	Name, Token string
	Absent      bool
	// Done has the actions that it has carried out, in order.
	Done []int64

	crowd      *Crowd
	server     int
	sleep      time.Duration
	etag, hold string
	// outbox keeps reports until a server has accepted them.
	outbox []report
}

type report struct {
	path  string
	body  any
	count *atomic.Int64
}

type links struct{ ConfigData, DeploymentBase, CancelAction ddi.Link }

// refusal is an answer with a status of 400 or more.
type refusal struct {
	status     int
	retryAfter time.Duration
	text       string
}

func (r *refusal) Error() string { return fmt.Sprintf("status %d: %s", r.status, r.text) }

func (u *Unit) base() string {
	urls := u.crowd.config.URLs
	return urls[u.server%len(urls)] + "/controller/v1/" + u.Name
}

// request sends body as JSON, and hands a good answer to read. Either may be nil.
func (u *Unit) request(ctx context.Context, method, url string, header http.Header, body any, read func(*http.Response) error) error {
	var text []byte
	if body != nil {
		text, _ = json.Marshal(body) // plain structs always encode
	}
	r, err := http.NewRequestWithContext(ctx, method, url, bytes.NewReader(text))
	if err != nil {
		return err
	}
	maps.Copy(r.Header, header)
	r.Header.Set("Authorization", "TargetToken "+u.Token)
	r.Header.Set("User-Agent", "sm-agent/simulated")
	answer, err := u.crowd.config.Client.Do(r)
	if err != nil {
		return err
	}
	defer answer.Body.Close()
	if answer.StatusCode >= http.StatusBadRequest {
		text, _ := io.ReadAll(answer.Body)
		seconds, _ := strconv.Atoi(answer.Header.Get("Retry-After"))
		return &refusal{answer.StatusCode, time.Duration(seconds) * time.Second, strings.TrimSpace(string(text))}
	} else if read == nil {
		return nil
	}
	return read(answer)
}

func (u *Unit) poll(ctx context.Context, long bool) (links, error) {
	var answer struct {
		Config struct{ Polling struct{ Sleep string } }
		Links  links `json:"_links"`
	}
	header := http.Header{"X-Provisioning-Token": {u.crowd.config.Provisioning}}
	if long {
		header["If-None-Match"], header["Prefer"] = []string{u.etag}, []string{"wait=" + u.hold}
	}
	err := u.request(ctx, http.MethodGet, u.base(), header, nil, func(r *http.Response) error {
		if u.etag, u.hold = r.Header.Get("ETag"), r.Header.Get("X-Long-Poll"); r.StatusCode == http.StatusNotModified {
			return nil
		}
		return json.NewDecoder(r.Body).Decode(&answer)
	})
	if t, err := time.Parse(time.TimeOnly, answer.Config.Polling.Sleep); err == nil {
		u.sleep = t.Sub(t.Truncate(24 * time.Hour))
	}
	if href := answer.Links.ConfigData.Href; err == nil && href != "" {
		data := core.Attributes{core.AgentAttribute: "simulated", core.ArchAttribute: "armv7"}
		if err = u.request(ctx, http.MethodPut, href, nil, ddi.ConfigData{Mode: "replace", Data: data}, nil); err == nil {
			return u.poll(ctx, false)
		}
	}
	return answer.Links, err
}

// Step polls once, and does what it is told.
func (u *Unit) Step(ctx context.Context) error { return u.step(ctx, false) }

func (u *Unit) step(ctx context.Context, long bool) error {
	if err := u.flush(ctx); err != nil {
		return err
	}
	told, err := u.poll(ctx, long)
	if href := told.CancelAction.Href; err == nil && href != "" {
		err = u.request(ctx, http.MethodPost, href+"/feedback", nil, feedback("success", "Canceled"), nil)
	} else if href := told.DeploymentBase.Href; err == nil && href != "" {
		err = u.install(ctx, href)
	}
	if err != nil {
		return err
	}
	return u.flush(ctx)
}

func feedback(finished, detail string) (f ddi.Feedback) {
	f.Status.Execution, f.Status.Result.Finished, f.Status.Details = "closed", finished, []string{detail}
	return f
}

func (u *Unit) install(ctx context.Context, href string) error {
	var d ddi.Deployment
	err := u.request(ctx, http.MethodGet, href, nil, nil, func(r *http.Response) error { return json.NewDecoder(r.Body).Decode(&d) })
	if err != nil {
		return err
	} else if len(d.Deployment.Chunks) != 1 {
		return fmt.Errorf("action %d has %d chunks", d.ID, len(d.Deployment.Chunks))
	}
	crowd, chunk := u.crowd, d.Deployment.Chunks[0]
	for _, a := range chunk.Artifacts {
		if err := u.download(ctx, a); err != nil {
			return err
		}
	}
	matter, rates := chunk.Name+" "+chunk.Version, crowd.config.Failures[chunk.Version]
	pause(ctx, time.Duration(2*u.draw("time of "+matter)*float64(crowd.config.InstallTime)))
	u.Done = append(u.Done, d.ID)
	path := fmt.Sprintf("/deploymentBase/%d/feedback", d.ID)
	if u.draw("install of "+matter) < rates.Install {
		u.outbox = append(u.outbox, report{path, feedback("failure", "The post-install script exited with status 1"), &crowd.Failed})
		return nil
	}
	u.outbox = append(u.outbox, report{path, feedback("success", "Installed"), &crowd.Installed})
	if u.draw("run of "+matter) < rates.Run {
		alert := ddi.RunFailure{Type: chunk.Part, Name: chunk.Name, Version: chunk.Version, Message: "It exited soon after its start"}
		u.outbox = append(u.outbox, report{"/runFailure", alert, &crowd.RunFailed})
	}
	return nil
}

func (u *Unit) download(ctx context.Context, a ddi.Artifact) error {
	return u.request(ctx, http.MethodGet, a.Links.Download.Href, nil, nil, func(r *http.Response) error {
		hash := sha256.New()
		if _, err := io.Copy(hash, r.Body); err != nil {
			return err
		} else if got := fmt.Sprintf("%x", hash.Sum(nil)); got != a.Hashes.SHA256 {
			return fmt.Errorf("%s has the SHA-256 %s, not %s", a.Filename, got, a.Hashes.SHA256)
		}
		return nil
	})
}

func (u *Unit) flush(ctx context.Context) error {
	for ; len(u.outbox) > 0; u.outbox = u.outbox[1:] {
		err := u.request(ctx, http.MethodPost, u.base()+u.outbox[0].path, nil, u.outbox[0].body, nil)
		// 410 follows an answer that was lost, and 404 an action that was deleted.
		if r, ok := errors.AsType[*refusal](err); err == nil || ok && r.status == http.StatusGone {
			u.outbox[0].count.Add(1)
		} else if !ok || r.status != http.StatusNotFound {
			return err
		}
	}
	return nil
}

func (u *Unit) run(ctx context.Context) {
	pause(ctx, time.Duration(u.draw("start")*float64(u.sleep)))
	for long := false; ctx.Err() == nil; {
		err := u.step(ctx, long)
		long = err == nil && u.crowd.config.LongPoll && u.hold != ""
		if r, ok := errors.AsType[*refusal](err); ok && r.retryAfter > 0 {
			pause(ctx, r.retryAfter)
		} else if !long {
			if err != nil {
				u.server++
			}
			pause(ctx, u.sleep)
		}
	}
}

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}
