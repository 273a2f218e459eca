package web

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"
)

func TestURLIsSentAsWritten(t *testing.T) {
	server := serveRaw(t, func(conn net.Conn, r *http.Request) {
		if to := r.Header.Get("X-To"); to != "" && strings.HasSuffix(r.RequestURI, "/from") {
			fmt.Fprintf(conn, "HTTP/1.1 302 Found\r\nLocation: %s\r\n\r\n", to)
		} else {
			fmt.Fprint(conn, "HTTP/1.1 200 OK\r\n\r\n", r.RequestURI)
		}
	})
	sent := func(c *Client, location, redirect string) string {
		u, err := url.Parse(location)
		if err != nil {
			t.Fatal(err)
		}
		response, err := c.Do(t.Context(), Request{URL: u, Header: http.Header{"X-To": {redirect}}})
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		body, _ := io.ReadAll(response.Body)
		return string(body)
	}
	proxied := newClient()
	proxied.Proxy = server
	const query = "?X-Amz-Credential=a%2fb%2F&b=x+y%20z;&a=[1]|&a="
	for _, written := range []string{"/a%2Fb", "/a%2fb|{c}^" + query, "/a%2Fb c/é?d e", "/a//./b/../%7E~%41", "/a?"} {
		want := strings.NewReplacer(" ", "%20", "é", "%C3%A9").Replace(written)
		for way, got := range map[string]string{
			"directly":        sent(newClient(), server+written, ""),
			"redirected":      sent(newClient(), server+"/from", server+written),
			"from the root":   sent(newClient(), server+"/from", written),
			"through a proxy": strings.TrimPrefix(sent(proxied, server+written, ""), server),
		} {
			if got != want {
				t.Errorf("%s: got %s, want %s", way, got, want)
			}
		}
	}
	if got := sent(newClient(), server+"/a%2F|/from", "b%2F|"); got != "/a%2F|/b%2F|" {
		t.Errorf("a relative redirect: got %s", got)
	}
}

// checkText holds that Text changes neither the server nor what it is asked.
func checkText(t *testing.T, path string) {
	u, err := url.Parse("https://u:p@h:1/" + path)
	if err != nil {
		return
	}
	again, err := url.Parse(Text(u))
	if err != nil || again.Host != u.Host || again.Path != u.Path || RawPath(again) != RawPath(u) || again.RawQuery != u.RawQuery {
		t.Errorf("%q became %q (%v)", path, Text(u), err)
	}
}

func TestTextKeepsTheURL(t *testing.T) {
	random, pieces := rand.New(rand.NewPCG(1, 1)), []string{"/", "%2F", "%3f", "%25", " ", "|", "é", "?", "#", "..", "a", "@"}
	for range 2000 {
		path := ""
		for range random.IntN(8) {
			path += pieces[random.IntN(len(pieces))]
		}
		checkText(t, path)
	}
}

func FuzzText(f *testing.F) {
	f.Add("a%2Fb c|?d#e")
	f.Fuzz(checkText)
}
