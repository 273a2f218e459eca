package ddi

import (
	"encoding/json"
	"fmt"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"sm-agent/fleet/internal/core"
	"sm-agent/fleet/internal/damage"
	"sm-agent/fleet/internal/db"
)

func FuzzPath(f *testing.F) {
	damage.Seed(f, "/acme/controller/v1/unit:1", `/a"b/controller/v1/u\/deploymentBase/7`, "/api/v1/controller/v1/x")
	f.Fuzz(func(t *testing.T, path string) {
		a, rest, ok := parsePath(path)
		if !ok {
			return
		} else if joined := a.tenant + infix + a.name + "/" + rest; !strings.HasPrefix(joined, strings.TrimPrefix(path, "/")) {
			t.Fatalf("%q is read as %q", path, joined)
		}
		h := Handler{polls: newPolls(time.Minute)}
		if body := h.polls.body(answer{true, false, 7}, h.base(&http.Request{Host: "[::1]:80"}, a)); !json.Valid([]byte(body)) {
			t.Fatalf("%q gives %s", path, body)
		}
	})
}

func FuzzPrefer(f *testing.F) {
	for header, seconds := range map[string]time.Duration{
		"wait=5": 5, `respond-async, Wait = "7"; x=1`: 7, "wait=99999999999999999999": 50, "wait=-1": 0, "await=5": 0,
	} {
		if damage.Seed(f, header); preferredWait(header, maxHold) != seconds*time.Second {
			f.Errorf("%q gives %v", header, preferredWait(header, maxHold))
		}
	}
	f.Fuzz(func(t *testing.T, header string) {
		if wait := preferredWait(header, maxHold); wait < 0 || wait > maxHold {
			t.Fatalf("%q gives %v", header, wait)
		}
	})
}

func FuzzTargetToken(f *testing.F) {
	damage.Seed(f, "TargetToken abc", "targettoken  a b ", "GatewayToken abc")
	f.Fuzz(func(t *testing.T, header string) {
		want := ""
		if n := len("targettoken "); len(header) >= n && strings.ToLower(header[:n]) == "targettoken " {
			want = strings.TrimSpace(header[n:])
		}
		if got := tokenOf(&http.Request{Header: http.Header{"Authorization": {header}}}); got != want {
			t.Fatalf("%q gives %q, want %q", header, got, want)
		}
	})
}

func FuzzFeedback(f *testing.F) {
	damage.Seed(f, `{"status":{"execution":"closed","result":{"finished":"failure"},"details":["a"]}}`, `{"status":{"execution":"closed"}}`)
	f.Fuzz(func(t *testing.T, body string) {
		feedback, err := decode[Feedback]([]byte(body))
		if err != nil {
			return
		}
		status := feedback.Status
		good := strings.ToLower(status.Execution) == "closed" &&
			slices.Contains([]string{"success", "none", ""}, strings.ToLower(status.Result.Finished))
		if report, _ := feedback.read(deploymentFeedback); good != (report.State == core.Succeeded) {
			t.Fatalf("%s is read as %q", body, report.State)
		} else if report, _ := feedback.read(cancelFeedback); report.State == core.Succeeded {
			t.Fatalf("%s makes a success of a cancellation", body)
		}
	})
}

// What is taken must come back from the database as it was.
func FuzzStoredBodies(f *testing.F) {
	damage.Seed(f,
		`{"softwareList":[{"type":"apt","modules":[{"name":"a\u0000","version":"\ud800"}]}]}`, `{"mode":"merge","data":{"a":"<b>"}}`)
	f.Fuzz(func(t *testing.T, body string) {
		if inventory, err := decode[Inventory]([]byte(body)); err == nil {
			comesBack(t, inventory.SoftwareList)
		}
		if attributes, err := decode[ConfigData]([]byte(body)); err == nil {
			comesBack(t, attributes.Data)
		}
	})
}

func comesBack[V any](t *testing.T, value V) {
	var back V
	column, err := db.ValueJSON(value)
	if err != nil || db.ScanJSON(&back, column) != nil || !reflect.DeepEqual(back, value) || strings.Contains(fmt.Sprint(column), "\x00") {
		t.Fatalf("%+v is stored as %q, and comes back as %+v", value, column, back)
	}
}

func TestNewsThatOvertakesAReadIsNotLost(t *testing.T) {
	m, now := newMemory(1), time.Now()
	for _, news := range []db.News{{Units: []int64{7}}, {All: true}} {
		u := &unit{id: 7, asOf: m.last.Load(), until: now.Unix() + 1}
		if m.hear(db.News{Units: []int64{8}}); !m.good(u, now) {
			t.Error("another unit's news has spoilt it")
		}
		m.hear(news)
		if m.put(u); m.good(u, now) {
			t.Errorf("it is good after %+v", news)
		}
	}
}
