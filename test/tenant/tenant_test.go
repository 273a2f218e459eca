package tenant

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"reflect"
	"slices"
	"strings"
	"testing"

	"sm-agent/test/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

func want[V any](t *testing.T, what string, got, want V) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s: got %#v, want %#v", what, got, want)
	}
}

// bridged returns a tenant, and a client on the far side of its bridge.
func bridged(t *testing.T, options ...Option) (*Device, *rig.Client) {
	t.Parallel()
	d := NewDevice(t, Bridge, options...)
	return d, rig.NewClient(t, d.Broker.Addr, "c8y/s/ds", "c8y/s/dat", "c8y/s/e")
}

// takeBreaches returns the rules that were broken, and keeps them from failing the test.
func takeBreaches(c *Tenant) (rules []Rule) {
	c.locked(func() {
		for _, text := range c.breaches {
			rule, _, _ := strings.Cut(text, ":")
			rules = append(rules, Rule(rule))
		}
		c.breaches = nil
	})
	return rules
}

func TestQuoting(t *testing.T) {
	values := []string{"511", "a,b", `say "x"`, " edge", "two\nlines", "", `back\slash`}
	rows, err := readRows(Row(values...) + "\n" + `1,"a""b"` + "\n")
	rig.Check(t, err)
	want(t, "rows", rows, [][]string{values, {"1", `a"b`}})
	for _, bad := range []string{`1,a"b`, `1, a`, "1,a\tb", "1,a\r\n", `1,"a`, `1,"a\"`, `1,"a"b`, "1,\xff"} {
		if _, err := readRows(bad); err == nil {
			t.Errorf("%q was read", bad)
		}
	}
}

func TestStatusesTakeTheOldest(t *testing.T) {
	d, device := bridged(t)
	child := d.Create("child", SoftwareUpdate, "528,child,c,1,,install")
	restart, first, second := d.Restart(), d.Install("a=1"), d.Install("b=1")
	device.Publish("c8y/s/us", "501,c8y_SoftwareUpdate\n116,a,1::pkg\n502,c8y_SoftwareUpdate,\"no, never\"")
	want(t, "the first", first.Wait(), State{Failed, "no, never", []string{"a=1::pkg"}})
	for _, op := range []*Operation{child, restart, second} {
		want(t, "another", op.State().Status, Pending)
	}
	device.Publish("c8y/s/us", "500")
	var sent []string
	for range 7 {
		sent = append(sent, device.Next("c8y/s/ds").Payload)
	}
	want(t, "pending", sent[4:], []string{"528,child,c,1,,install", "510,external_id", `528,external_id,b,1," ",install`})
}

func TestBreachesAreRecorded(t *testing.T) {
	d, device := bridged(t)
	d.Install("a")
	d.Install("b")
	full := "116," + strings.Repeat("x", MaxPayload-4)
	for _, c := range []struct {
		payload string
		rules   []Rule
	}{
		{full, nil},
		{full + "x", []Rule{TooLarge}},
		{"503,c8y_SoftwareUpdate", []Rule{Stray}},
		{"501,c8y_SoftwareUpdate\n501,c8y_SoftwareUpdate", []Rule{Overlap}},
		{"502,c8y_SoftwareUpdate,one,two", []Rule{Malformed}},
		{"140,a,,pkg,", []Rule{Malformed}},
		{"114,a,a", []Rule{Malformed}},
		{"999", []Rule{Malformed}},
	} {
		asked := d.Count("500")
		device.Publish("c8y/s/us", c.payload)
		device.Publish("c8y/s/us", "500")
		d.WaitCount("500", asked+1)
		want(t, fmt.Sprintf("breaches by %.40q", c.payload), takeBreaches(d.Tenant), c.rules)
	}
	want(t, "the first error", device.Next("c8y/s/e").Payload, "41,503,No c8y_SoftwareUpdate operation is EXECUTING")
}

func TestConnectionsAreChecked(t *testing.T) {
	d, _ := bridged(t)
	host, port, _ := strings.Cut(d.Addr, ":")
	for _, c := range []struct {
		name, id, flag string
		rule           Rule
	}{
		{DeviceID, DeviceID, "-d", Takeover}, // from the bridge
		{DeviceID, "other", "-d", BadLogin},
		{"other", DeviceID, "-d", BadLogin},
		{DeviceID, DeviceID, "--disable-clean-session", BadLogin},
	} {
		before, pair := len(d.broker.Log()), d.CA.Issue(c.name)
		outcome := rig.Finish(t, exec.Command("mosquitto_pub", "-h", host, "-p", port, "--cafile", d.CA.File,
			"--cert", pair.CertFile, "--key", pair.KeyFile, "-i", c.id, c.flag, "-q", "1", "-t", "s/us", "-m", "114"))
		want(t, outcome.Output(), outcome.Code, 0)
		d.locked(func() { d.checkConnections(d.broker.Log()[before:]) })
		want(t, fmt.Sprint(c), slices.Contains(takeBreaches(d.Tenant), c.rule), true)
	}
	d.Tolerate(BadLogin, Takeover)
}

func TestFilesNeedALiveToken(t *testing.T) {
	d, device := bridged(t)
	url := d.Host("content")
	get := func(token string) int {
		request, answer := httptest.NewRequest(http.MethodGet, url, nil), httptest.NewRecorder()
		request.Header.Set("Authorization", "Bearer "+token)
		d.serveFile(answer, request)
		return answer.Code
	}
	device.Publish("c8y/s/uat", "")
	token := strings.TrimPrefix(device.Next("c8y/s/dat").Payload, "71,")
	want(t, "with the token, and with another", []int{get(token), get("other")}, []int{200, 401})
	d.ExpireTokens()
	want(t, "once it has expired", get(token), 401)
}

func TestFaults(t *testing.T) {
	d, device := bridged(t, WithPassword)
	d.Drop(FromDevice, "114")
	d.Repeat(FromDevice, "141")
	release := d.Delay(FromDevice, "143")
	for _, payload := range []string{"114,a", "141,a,1", "143,b", "114,c"} {
		device.Publish("c8y/s/us", payload)
	}
	rig.Until(t, "two held messages", func() bool { return d.Delayed(FromDevice) == 2 })
	want(t, "before the release", d.Received(), []string{"141,a,1", "141,a,1"})
	release()
	want(t, "after it", d.Received()[2:], []string{"143,b", "114,c"})
}

func TestSilence(t *testing.T) {
	t.Parallel()
	for moment, copies := range map[Moment]int{Lost: 1, Unacknowledged: 2} {
		t.Run(string(moment), func(t *testing.T) {
			d, device := bridged(t, WithTap)
			wait := d.SilenceAt("114", moment)
			device.Publish("c8y/s/us", "114,a")
			wait()
			d.Link.Cut()
			d.Link.Restore()
			device.Publish("c8y/s/us", "500")
			d.WaitCount("500", 1)
			want(t, "copies that the bridge has delivered", d.Count("114"), copies)
		})
	}
}
