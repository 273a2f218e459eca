package proto

import (
	"bytes"
	"encoding/json"
	"math/rand/v2"
	"testing"
	"time"
)

func TestEventsComeBackAsOneLineOfJSON(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	pick := func() string { return []string{"", "a", "two\nlines", `"\`, "\x1b[0m", "é\u2028"}[r.IntN(6)] }
	for range 2000 {
		e := Event{
			Seq: 1 + r.Int64N(1<<52), Time: time.UnixMilli(r.Int64N(1 << 42)).UTC(), Type: DownloadProgress, Skipped: r.Int64N(3),
			Operation: r.Int64N(9), Kind: KindUpdate, ID: TextID(pick()), Front: pick(), SoftwareType: pick(), Name: pick(),
			Version: pick(), Action: Install, Bytes: r.Int64N(1 << 40), Total: r.Int64N(1 << 40), Message: pick(),
		}
		line := MarshalEvent(&e)
		if !json.Valid(line) || bytes.ContainsRune(line, '\n') || !bytes.HasPrefix(line, []byte(`{"seq":`)) {
			t.Fatalf("not one line of JSON that starts with its number: %q", line)
		}
		if got, err := ParseEvent(line); err != nil || got != e {
			t.Fatalf("got %+v, %v\nwant %+v", got, err, e)
		}
	}
}

func FuzzParseEvent(f *testing.F) {
	f.Add([]byte(`{"seq":1,"time":"2027-01-04T10:00:02.113Z","type":"a.b","id":[1,` + "\n" + `2]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		if e, err := ParseEvent(data); err == nil {
			if line := MarshalEvent(&e); !json.Valid(line) || bytes.ContainsRune(line, '\n') {
				t.Fatalf("not one line of JSON: %q", line)
			}
		}
	})
}
