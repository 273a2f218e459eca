package blob

import (
	"net/url"
	"strings"
	"testing"

	"sm-agent/fleet/internal/damage"
)

// newS3 makes no connection.
func FuzzLocation(f *testing.F) {
	damage.Seed(f, "s3://fleet/a/b/?endpoint=http://127.0.0.1:9000&region=eu-1", "s3://key:hunter2@fleet?endpoint=https://localhost")
	f.Add("s3://fleet?endpoint=http://127.0.0.1:9000;region=eu-1")
	f.Setenv("AWS_ACCESS_KEY_ID", "key")
	f.Setenv("AWS_SECRET_ACCESS_KEY", "secret")
	f.Fuzz(func(t *testing.T, location string) {
		s, err := newS3(location)
		if err != nil {
			if strings.Contains(err.Error(), ":hunter2@") {
				t.Fatalf("the error quotes a key: %v", err)
			}
			return
		}
		endpoint := s.client.EndpointURL()
		if s.bucket == "" || strings.Trim(s.prefix, "/") != s.prefix || endpoint.Host == "" {
			t.Fatalf("%q gives the bucket %q and the prefix %q at %v", location, s.bucket, s.prefix, endpoint)
		}
		if u, _ := url.Parse(location); strings.HasPrefix(u.RawQuery, "endpoint=http://127.") && endpoint.Scheme != "http" {
			t.Fatalf("%q names an endpoint, and gets %v", location, endpoint)
		}
	})
}
