package web

import (
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"
)

func TestRetryAfter(t *testing.T) {
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	date := func(d time.Duration) string { return now.Add(d).Format(http.TimeFormat) }
	for _, c := range []struct {
		retryAfter, backOff, date string
		want                      time.Duration
	}{
		{"", "", "", 0},
		{"2", "300", "", 2 * time.Second},
		{"2.5", "", "", 2 * time.Second},
		{"soon", "300", "", 300 * time.Second},
		{"-5", "", "", 0},
		{"99999999999999999999999", "", "", (1<<31 - 1) * time.Second},
		{date(time.Minute), "", "", time.Minute},
		{date(-time.Minute), "", "", 0},
		{date(1000*time.Hour + time.Minute), "", date(1000 * time.Hour), time.Minute},
	} {
		header := http.Header{"Retry-After": {c.retryAfter}, "X-Ace-Backoff": {c.backOff}, "Date": {c.date}}
		if got := retryAfter(header, now); got != c.want {
			t.Errorf("%v: got %v, want %v", header, got, c.want)
		}
	}
}

func FuzzRetryAfter(f *testing.F) {
	f.Add("120", "")
	f.Add("Fri, 31 Dec 9999 23:59:59 GMT", "Mon, 01 Jan 0001 00:00:00 GMT")
	f.Fuzz(func(t *testing.T, value, date string) {
		if got := retryAfter(http.Header{"Retry-After": {value}, "Date": {date}}, time.Now()); got < 0 {
			t.Errorf("got %v", got)
		}
	})
}

func TestProxyFor(t *testing.T) {
	const both = "http_proxy=plain:1 HTTPS_PROXY=https://secure:2 "
	for _, c := range []struct{ setting, variables, target, want string }{
		{"", "", "http://a.test", ""},
		{"", both, "http://a.test", "http://plain:1"},
		{"", both, "https://a.test", "https://secure:2"},
		{"", "ALL_PROXY=all", "https://a.test", "http://all"},
		{"none", both, "https://a.test", ""},
		{"http://set:3", both + "no_proxy=*", "http://127.0.0.1", "http://set:3"},
		{"", both, "http://127.0.0.2:8001", ""},
		{"", both, "http://LocalHost", ""},
		{"", both, "http://[::1]", ""},
		{"", both + "NO_PROXY=*", "http://a.test", ""},
		{"", both + "no_proxy=b.test,A.test", "http://cdn.a.test", ""},
		{"", both + "no_proxy=.a.test", "http://a.test", ""},
		{"", both + "no_proxy=*.a.test", "http://cdn.a.test", ""},
		{"", both + "no_proxy=a.test,,.", "http://data.test", "http://plain:1"},
		{"", both + "no_proxy=a.test:443", "https://a.test", ""},
		{"", both + "no_proxy=a.test:443", "http://a.test", "http://plain:1"},
		{"", both + "no_proxy=192.0.2.0/24", "http://192.0.2.7", ""},
		{"", both + "no_proxy=2.7", "http://192.0.2.7", "http://plain:1"},
		{"", both + "no_proxy=[2001:db8::1]", "http://[2001:db8:0::1]", ""},
		{"", "http_proxy=socks5://u:secret@p", "http://a.test", "http_proxy must be http://HOST:PORT or https://HOST:PORT"},
		{"", "http_proxy=u:1/secret@p", "http://a.test", "http_proxy must be http://HOST:PORT or https://HOST:PORT"},
	} {
		variables := map[string]string{}
		for variable := range strings.FieldsSeq(c.variables) {
			name, value, _ := strings.Cut(variable, "=")
			variables[name] = value
		}
		target, _ := url.Parse(c.target)
		got := ""
		if proxy, err := (&Client{Proxy: c.setting}).proxyFor(target, func(name string) string { return variables[name] }); err != nil {
			got = err.Error()
		} else if proxy != nil {
			got = proxy.String()
		}
		if got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}
