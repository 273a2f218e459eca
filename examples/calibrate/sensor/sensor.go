// Package sensor shows how to add kinds of operation. The engine stores, orders,
// holds, cancels and reports them, and recognises a repeat. A handler only does the work.
//
// Each sensor is a folder in $SENSOR_DIR with two files that hold an integer: raw and
// offset. Its value is their sum.
package sensor

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"sm-agent/agent"
	"sm-agent/agent/host"
	"sm-agent/proto"
)

// NewCalibrate makes the handler of sensor/calibrate, unless $SENSOR_DIR is unset.
func NewCalibrate(*host.Host) (agent.Handler, error) {
	if dir := os.Getenv("SENSOR_DIR"); dir != "" {
		return calibrate{dir}, nil
	}
	return nil, nil
}

// NewRead makes the handler of sensor/read, unless $SENSOR_DIR is unset.
func NewRead(*host.Host) (agent.Handler, error) {
	if dir := os.Getenv("SENSOR_DIR"); dir != "" {
		return read{dir}, nil
	}
	return nil, nil
}

// calibrate sets a sensor's offset so that its value is the reference.
type calibrate struct{ dir string }

func (calibrate) Traits() agent.Traits {
	return agent.Traits{Kind: "sensor/calibrate", Access: agent.Changes}
}

func (calibrate) Validate(op *proto.Operation) error {
	p, err := paramsOf(op)
	if err == nil && p.Reference == nil {
		return errors.New("reference: is missing")
	}
	return err
}

func (c calibrate) Run(ctx context.Context, task *agent.Task) (result proto.Result, err error) {
	p, err := paramsOf(task.Operation())
	if err != nil {
		return result, err
	}
	// Nothing may be changed before Permit has returned nil.
	if err := task.Permit(ctx); err != nil {
		return result, err
	}
	raw, err := readInt(filepath.Join(c.dir, p.Sensor, "raw"))
	if err != nil {
		return result, err
	}
	offset := *p.Reference - raw
	if err := os.WriteFile(filepath.Join(c.dir, p.Sensor, "offset"), fmt.Appendln(nil, offset), 0o644); err != nil {
		return result, err
	}
	result.Data = fmt.Appendf(nil, `{"offset":%d}`, offset)
	return result, nil
}

// read reports a sensor's value. It changes nothing, so it need not wait for an install.
type read struct{ dir string }

func (read) Traits() agent.Traits {
	return agent.Traits{Kind: "sensor/read", Access: agent.Concurrent}
}

func (read) Validate(op *proto.Operation) error {
	_, err := paramsOf(op)
	return err
}

func (r read) Run(_ context.Context, task *agent.Task) (result proto.Result, err error) {
	p, err := paramsOf(task.Operation())
	if err != nil {
		return result, err
	}
	raw, err := readInt(filepath.Join(r.dir, p.Sensor, "raw"))
	if err != nil {
		return result, err
	}
	offset, err := readInt(filepath.Join(r.dir, p.Sensor, "offset"))
	if err != nil {
		return result, err
	}
	result.Data = fmt.Appendf(nil, `{"value":%d}`, raw+offset)
	return result, nil
}

// params are the fields of a request, beside those that every kind has, such as id and schedule.
type params struct {
	Sensor    string `json:"sensor"`
	Reference *int64 `json:"reference"`
}

func paramsOf(op *proto.Operation) (p params, err error) {
	if err := json.Unmarshal(op.Params, &p); err != nil {
		return p, err
	}
	// The name comes from the network, and becomes part of a path.
	if p.Sensor == "" || strings.Trim(p.Sensor, "abcdefghijklmnopqrstuvwxyz0123456789-") != "" {
		return p, errors.New("sensor: must be a name of lower-case letters, digits and hyphens")
	}
	return p, nil
}

func readInt(path string) (int64, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return 0, err
	}
	return strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64)
}
