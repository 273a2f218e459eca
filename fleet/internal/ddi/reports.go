package ddi

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"sm-agent/fleet/internal/core"
)

const (
	maxInventory = 4 << 20
	maxReport    = 1 << 20
	// A body above smallBody takes its size from a budget that all share.
	smallBody = 32 << 10
	// maxValues keeps a body of empty objects from growing tenfold in memory.
	maxValues = 400_000
)

func invalid(format string, args ...any) error {
	return &refusal{http.StatusBadRequest, fmt.Sprintf(format, args...)}
}

// decode passes over unknown fields, of which SWUpdate sends several.
func decode[T any](body []byte) (value T, err error) {
	if bytes.Count(body, []byte(",")) >= maxValues {
		return value, invalid("the body has more than the limit of %d values", maxValues)
	} else if err := json.Unmarshal(bytes.TrimPrefix(body, []byte("\ufeff")), &value); err != nil {
		return value, invalid("the body is not the JSON that belongs here: %v", err)
	}
	return value, nil
}

// receive has store take a request's body. A slow sender holds no turn at the database.
func receive[T any](h *Handler, c call, limit int64, store func(T) error) error {
	tooLarge := func() error {
		return &refusal{http.StatusRequestEntityTooLarge, fmt.Sprintf("the body is larger than the limit of %d MiB", limit>>20)}
	}
	size := c.ContentLength
	if size > limit {
		return tooLarge()
	} else if size < 0 {
		size = limit
	}
	body, err := io.ReadAll(io.LimitReader(c.Body, smallBody))
	if err == nil && len(body) == smallBody {
		if !h.largeBodies.TryAcquire(size) {
			return errBusy
		}
		defer h.largeBodies.Release(size)
		body, err = io.ReadAll(http.MaxBytesReader(c.w, io.NopCloser(io.MultiReader(bytes.NewReader(body), c.Body)), limit))
	}
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return tooLarge()
	} else if err != nil { // not 400, at which a device would drop its report
		return &refusal{http.StatusRequestTimeout, "the body did not come whole"}
	}
	value, err := decode[T](body)
	if err != nil {
		return err
	}
	return h.inTurn(c.Context(), func() error { return store(value) })
}

// Feedback is a device's word on a deployment or a cancellation.
type Feedback struct {
	Status struct {
		Execution string `json:"execution"`
		Result    struct {
			Finished string `json:"finished"`
		} `json:"result"`
		Details []string `json:"details,omitempty"`
	} `json:"status"`
}

var executions = []string{"closed", "proceeding", "canceled", "scheduled", "rejected", "resumed", "downloaded", "download"}

// meaning gives the state that a device reports, from words in lower case.
type meaning func(execution, finished string) core.Feedback

func deploymentFeedback(execution, finished string) core.Feedback {
	switch {
	case execution == "closed" && finished == "failure":
		return core.Feedback{State: core.Failed}
	case execution == "closed":
		return core.Feedback{State: core.Succeeded}
	case execution == "canceled":
		return core.Feedback{State: core.Withdrawn}
	}
	return core.Feedback{State: core.Running}
}

func cancelFeedback(execution, finished string) core.Feedback {
	switch {
	case execution == "rejected", execution == "closed" && finished == "failure":
		return core.Feedback{State: core.Running, KeepsGoing: true}
	case execution == "closed", execution == "canceled":
		return core.Feedback{State: core.Withdrawn}
	}
	return core.Feedback{State: core.Running}
}

// read refuses a word that it does not know, which could otherwise pass for a success.
func (f *Feedback) read(mean meaning) (core.Feedback, error) {
	execution, finished := strings.ToLower(f.Status.Execution), strings.ToLower(f.Status.Result.Finished)
	if !slices.Contains(executions, execution) {
		return core.Feedback{}, invalid("status.execution: must be one of %s", strings.Join(executions, ", "))
	} else if !slices.Contains([]string{"success", "failure", "none", ""}, finished) {
		return core.Feedback{}, invalid("status.result.finished: must be success, failure or none")
	}
	report := mean(execution, finished)
	report.Detail = strings.Join(f.Status.Details, "\n")
	return report, nil
}

func (h *Handler) feedback(mean meaning) func(call) error {
	return func(c call) error {
		return receive(h, c, maxReport, func(f Feedback) error {
			report, err := f.read(mean)
			if report.Action = c.number("action"); err != nil {
				return err
			} else if err := h.fleet.Report(c.Context(), c.unit.id, report); err != nil {
				return err
			}
			h.reports.WithLabelValues(string(report.State)).Inc()
			return nil
		})
	}
}

// ConfigData is a device's attributes.
type ConfigData struct {
	Mode string          `json:"mode"`
	Data core.Attributes `json:"data"`
}

func (h *Handler) configData(c call) error {
	return receive(h, c, maxReport, func(d ConfigData) error {
		mode := cmp.Or(strings.ToLower(d.Mode), "merge")
		if mode != "merge" && mode != "replace" && mode != "remove" {
			return invalid("mode: must be merge, replace or remove")
		}
		return h.fleet.SetAttributes(c.Context(), c.unit.id, mode, d.Data)
	})
}

// Inventory is all the software that a device has.
type Inventory struct {
	SoftwareList core.Software `json:"softwareList"`
}

func (h *Handler) inventory(c call) error {
	return receive(h, c, maxInventory, func(i Inventory) error {
		if i.SoftwareList == nil { // or a mistake would say that nothing is installed
			return invalid("softwareList: is missing")
		}
		return h.fleet.SetInventory(c.Context(), c.unit.id, i.SoftwareList)
	})
}

// RunFailure is a device's alert that a module does not run.
type RunFailure struct {
	Type    string `json:"type"`
	Name    string `json:"name"`
	Version string `json:"version"`
	Message string `json:"message"`
}

func (h *Handler) runFailure(c call) error {
	return receive(h, c, maxReport, func(f RunFailure) error {
		if f.Name == "" {
			return invalid("name: is missing")
		}
		return h.fleet.ReportRunFailure(c.Context(), c.unit.id, f.Type, f.Name, f.Version, f.Message)
	})
}
