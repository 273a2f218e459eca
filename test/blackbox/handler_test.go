package blackbox

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"sm-agent/test/rig"
)

// These tests drive examples/calibrate, which adds two kinds of operation.

const (
	calibrateKind = "sensor/calibrate"
	readKind      = "sensor/read"
)

// sensorDevice has the sensor "inlet", whose raw value is 1990.
type sensorDevice struct {
	*multiFront
	example, dir string
}

func newSensorDevice(t *testing.T) *sensorDevice {
	d := &sensorDevice{multiFront: newMultiFront(t, "tedge", "socket"), example: rig.Example(t, "calibrate")}
	d.dir = d.agent.Dir + "/sensors/inlet"
	d.agent.Program, d.agent.Env = []string{d.example}, []string{"SENSOR_DIR=" + d.agent.Dir + "/sensors"}
	d.setRaw(1990)
	rig.WriteFile(t, d.dir+"/offset", "0\n", 0o644)
	return d
}

func (d *sensorDevice) setRaw(value int) {
	rig.Check(d.t, os.RemoveAll(d.dir+"/raw"))
	rig.WriteFile(d.t, d.dir+"/raw", fmt.Sprintln(value), 0o644)
}

// stall makes the next reading of the sensor wait. The function that it returns waits for that reading to begin.
func (d *sensorDevice) stall() (reached func() *os.File) {
	rig.Check(d.t, os.Remove(d.dir+"/raw"))
	rig.Check(d.t, syscall.Mkfifo(d.dir+"/raw", 0o644))
	return func() (pipe *os.File) {
		d.until("the sensor to be read", func() bool {
			var err error
			pipe, err = os.OpenFile(d.dir+"/raw", os.O_WRONLY|syscall.O_NONBLOCK, 0) // it fails while there is no reader
			return err == nil
		})
		d.t.Cleanup(func() { pipe.Close() })
		return pipe
	}
}

func (d *sensorDevice) wantOffset(offset string) {
	d.t.Helper()
	want(d.t, "the sensor's offset", strings.TrimSpace(rig.ReadFile(d.t, d.dir+"/offset")), offset)
}

func calibration(id, reference int) string {
	return fmt.Sprintf(`{"id":%d,"sensor":"inlet","reference":%d}`, id, reference)
}

// calibrate asks for a calibration, and does not wait.
func (d *sensorDevice) calibrate(front string, reference int) *frontRequest {
	d.lastID++
	r := &frontRequest{front: front, name: calibrateKind, id: d.lastID}
	if front == "tedge" {
		d.overTedge(r, calibrateKind, calibration(r.id, reference))
	} else {
		d.overSocket(r, calibrateKind, calibration(r.id, reference))
	}
	return r
}

// result sends a request, and returns the whole text of its result.
func (d *sensorDevice) result(front, kind string, id int, request string) string {
	d.t.Helper()
	if front == "tedge" {
		d.tedge.Send(kind, request)
		return d.tedge.Final(kind, id).Text
	}
	return string(rig.Decode[struct{ Result json.RawMessage }](d.t, wantAnswer(d.t, d.agent, "POST "+kind+"?wait", request, 200)).Result)
}

func overSensorFronts(t *testing.T, test func(t *testing.T, d *sensorDevice, front string)) {
	t.Parallel()
	for _, front := range []string{"tedge", "socket"} {
		t.Run(front, func(t *testing.T) { test(t, newSensorDevice(t), front) })
	}
}

func TestNewKindIsOneLineOfTheMainPackage(t *testing.T) {
	t.Parallel()
	body := func(path string) []string {
		_, main, _ := strings.Cut(rig.ReadFile(t, rig.Source(t)+path), "func main() {")
		return strings.Split(main, "\n")
	}
	own := body("/main.go")
	added := slices.DeleteFunc(body("/examples/calibrate/main.go"), func(line string) bool { return slices.Contains(own, line) })
	want(t, "what the example adds", added, []string{"\t\tHandlers:        []host.NewHandler{sensor.NewCalibrate, sensor.NewRead},"})
}

func TestNewKindIsDeclaredOnlyWhenItIsOn(t *testing.T) {
	d := newSensorDevice(t)
	env := d.agent.Env
	d.agent.Env = nil
	d.start()
	d.wantWorking()
	wantAnswer(t, d.agent, "POST "+calibrateKind, calibration(1, 2000), 404)
	want(t, "capabilities", len(d.tedge.Messages(rig.Capabilities+"sensor/")), 0)
	d.agent.Env = env
	d.switchTo(d.example)
	d.tedge.Next(rig.Capabilities + calibrateKind)
	d.tedge.Next(rig.Capabilities + readKind)
}

func TestNewKindHasParametersDataAndRepeats(t *testing.T) {
	overSensorFronts(t, func(t *testing.T, d *sensorDevice, front string) {
		d.start()
		const first = `{"id":1,"status":"successful","offset":10}`
		wantJSON(t, d.result(front, calibrateKind, 1, calibration(1, 2000)), first)
		if d.wantOffset("10"); front == "tedge" {
			want(t, "statuses", d.tedge.Statuses(calibrateKind, 1), "executing successful")
		}

		d.setRaw(1900)
		wantJSON(t, d.result(front, calibrateKind, 1, calibration(1, 2000)), first)
		d.waitIdle()
		d.agent.Stop()
		d.start()
		wantJSON(t, d.result(front, calibrateKind, 1, calibration(1, 2000)), first)
		d.wantOffset("10")
		wantJSON(t, d.result(front, calibrateKind, 2, calibration(2, 2000)), `{"id":2,"status":"successful","offset":100}`)
		// Other parameters make another request, whatever the id.
		wantJSON(t, d.result(front, calibrateKind, 2, calibration(2, 1950)), `{"id":2,"status":"successful","offset":50}`)

		// What changes nothing is never a repeat.
		wantJSON(t, d.result(front, readKind, 3, `{"id":3,"sensor":"inlet"}`), `{"id":3,"status":"successful","value":1950}`)
		d.setRaw(0)
		wantJSON(t, d.result(front, readKind, 3, `{"id":3,"sensor":"inlet"}`), `{"id":3,"status":"successful","value":50}`)

		wantFailure(t, rig.ParseResponse(t, d.result(front, calibrateKind, 4, `{"id":4,"sensor":"outlet","reference":1}`)), "outlet", "no such file")
	})
}

func TestNewKindRefusesBadParameters(t *testing.T) {
	d := newSensorDevice(t)
	d.start()
	for fields, reason := range map[string]string{
		`"sensor":"inlet"`:                              "reference: is missing",
		`"reference":1`:                                 "sensor: must be a name",
		`"sensor":"../inlet","reference":1`:             "sensor: must be a name",
		`"sensor":"inlet","reference":"warm"`:           "reference",
		`"sensor":"inlet","reference":1,"dryRun":true`:  "dryRun",
		`"sensor":"inlet","reference":1,"schedule":"x"`: "schedule",
	} {
		request := `{"id":1,` + fields + `}`
		wantAnswer(t, d.agent, "POST "+calibrateKind, request, 400, reason)
		wantFailure(t, rig.ParseResponse(t, d.result("tedge", calibrateKind, 1, request)), "Invalid request", reason)
	}
	d.wantOffset("0")
}

func TestNewKindIsHeldCancelledAndKeptAcrossAKill(t *testing.T) {
	overSensorFronts(t, func(t *testing.T, d *sensorDevice, front string) {
		d.start()
		d.hold()
		cancelled := d.calibrate(front, 1)
		op := d.waitFor(front, "waiting")
		wantText(t, "what it waits for", op.WaitsFor, "pump")
		wantExit(t, d.agent.Run("cancel", op.Number()), 0)
		d.wantOutcome("Cancelled", cancelled)

		held := d.calibrate(front, 2000)
		d.waitFor(front, "waiting")
		d.switchTo(d.example)
		wantText(t, "a read during the hold", d.result(front, readKind, 9, `{"id":9,"sensor":"inlet"}`), `"value":1990`)
		d.unhold()
		d.wantOutcome("", held)
		d.wantOffset("10")
	})
}

func TestNewKindThatIsInterruptedFails(t *testing.T) {
	overSensorFronts(t, func(t *testing.T, d *sensorDevice, front string) {
		d.start()
		reached := d.stall()
		r := d.calibrate(front, 2000)
		reached()
		wantExit(t, d.agent.Run("cancel", "1"), 1, "changing the device")
		update := d.install("socket", "a")
		wantCalls(t, d.agent)
		d.agent.Kill()
		d.setRaw(1990)
		d.start()
		d.wantOutcome("interrupted", r)
		d.wantOutcome("", update)
		d.wantOffset("0")
	})
}

func TestConcurrentKindRunsBesideAnInstall(t *testing.T) {
	overSensorFronts(t, func(t *testing.T, d *sensorDevice, front string) {
		blocker := d.agent.Plugin("blocker")
		d.start()
		gate := d.occupy(blocker)
		d.tedge.Send(rig.List, `{"id":"list"}`)
		change := d.calibrate(front, 2000)
		wantJSON(t, d.result(front, readKind, 9, `{"id":9,"sensor":"inlet"}`), `{"id":9,"status":"successful","value":1990}`)
		d.waitAcknowledged()
		want(t, "statuses of the list during the install", d.tedge.Statuses(rig.List, `"list"`), "")
		gate.Open()
		wantSuccess(t, d.tedge.Final(rig.List, `"list"`), "blocker: slow=1")
		d.wantOutcome("", change)
		d.wantOffset("10")
	})
}
