package minisign

import (
	"bytes"
	"math/rand/v2"
	"os"
	"os/exec"
	"reflect"
	"strings"
	"testing"
	"unicode/utf16"
)

// pair is a key pair of the real command.
type pair struct {
	t   testing.TB
	dir string
}

func newPair(t testing.TB) pair {
	p := pair{t, t.TempDir()}
	p.run("-G", "-W", "-p", "pub", "-s", "key")
	return p
}

func (p pair) run(args ...string) {
	cmd := exec.Command("minisign", args...)
	cmd.Dir = p.dir
	if output, err := cmd.CombinedOutput(); err != nil {
		p.t.Fatalf("%v: %v\n%s", cmd, err, output)
	}
}

func (p pair) read(name string) string {
	data, err := os.ReadFile(p.dir + "/" + name)
	if err != nil {
		p.t.Fatal(err)
	}
	return string(data)
}

func (p pair) sign(content string, options ...string) string {
	if err := os.WriteFile(p.dir+"/file", []byte(content), 0o600); err != nil {
		p.t.Fatal(err)
	}
	p.run(append([]string{"-S", "-s", "key", "-m", "file"}, options...)...)
	return p.read("file.minisig")
}

func verify(keysText, signatureText, content string) error {
	keys, err := ParseKeys([]byte(keysText))
	if err != nil {
		return err
	}
	signature, err := ParseSignature([]byte(signatureText))
	if err != nil {
		return err
	}
	h := NewHash()
	h.Write([]byte(content))
	return keys.Verify(signature, h.Sum(nil))
}

func notepad(s string) string {
	out := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(strings.ReplaceAll(s, "\n", "\r\n"))) {
		out = append(out, byte(unit), byte(unit>>8))
	}
	return string(out)
}

func TestVerify(t *testing.T) {
	ours, theirs := newPair(t), newPair(t)
	content := strings.Repeat("content ", 100_000)
	key, other, signature := ours.read("pub"), theirs.read("pub"), ours.sign(content)
	_, bare, _ := strings.Cut(key, "\n")
	_, threeLines, _ := strings.Cut(signature, "\n")
	for name, c := range map[string]struct{ keys, signature, content, want string }{
		"plain":                 {key, signature, content, ""},
		"empty file":            {key, ours.sign(""), "", ""},
		"second key":            {other + key, signature, content, ""},
		"joined with no break":  {strings.TrimSpace(other) + key, signature, content, ""},
		"joined with marks":     {"\ufeff" + other + "\ufeff" + key, signature, content, ""},
		"bare key and comments": {"# release\n\n  " + strings.TrimSpace(bare) + " # until May", signature, content, ""},
		"UTF-16 and CRLF":       {notepad(key), notepad(signature), content, ""},
		"no untrusted comment":  {key, strings.TrimSpace(threeLines), content, ""},
		"comment in Latin-1":    {key, ours.sign("x", "-t", " caf\xe9 "), "x", ""},
		"long comment":          {key, ours.sign("x", "-t", strings.Repeat("c", 4000)), "x", ""},
		"altered file":          {key, signature, content + " ", "not the one that key"},
		"altered comment":       {key, strings.Replace(signature, "file:file", "file:evil", 1), content, "trusted comment"},
		"unknown key":           {other, signature, content, "is not trusted"},
		"legacy":                {key, ours.sign(content, "-l"), content, "legacy"},
		"cut":                   {key, signature[:len(signature)-10], content, "not a minisign signature"},
		"a web page":            {key, "<html>\n<body>\n</html>", content, "not a minisign signature"},
		"no key":                {"# none yet\n", signature, content, "no key"},
		"damaged key":           {other + bare[1:], signature, content, "line 3 is not"},
		"secret key":            {ours.read("key"), signature, content, "line 2 is a secret key"},
	} {
		err := verify(c.keys, c.signature, c.content)
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
}

func TestLoadKeys(t *testing.T) {
	p := newPair(t)
	keys, err := LoadKeys(p.dir + "/pub")
	// minisign leaves out the zeros in front.
	if err != nil || len(keys) != 1 || !strings.Contains(p.read("pub"), strings.TrimLeft(keys[0].ID.String(), "0")+"\n") {
		t.Errorf("got %v, %v from\n%s", keys, err, p.read("pub"))
	}
	for _, path := range []string{p.dir, p.dir + "/absent", p.dir + "/key"} {
		if _, err := LoadKeys(path); err == nil || !strings.Contains(err.Error(), path) {
			t.Errorf("%s: got %v, want an error with the path", path, err)
		}
	}
}

func TestNoChangedSignaturePasses(t *testing.T) {
	p, random := newPair(t), rand.New(rand.NewPCG(1, 2))
	key := p.read("pub")
	original, err := ParseSignature([]byte(p.sign("content")))
	if err != nil {
		t.Fatal(err)
	}
	for range 1000 {
		changed := original.Bytes()
		changed[random.IntN(len(changed))] ^= 1 << random.IntN(8)
		// Base64 has bits to spare, so different text may still be the same signature.
		if parsed, _ := ParseSignature(changed); !reflect.DeepEqual(parsed, original) && verify(key, string(changed), "content") == nil {
			t.Fatalf("this passed:\n%s", changed)
		}
	}
}

func FuzzParseSignature(f *testing.F) {
	signature := newPair(f).sign("content")
	f.Add([]byte(signature))
	f.Add([]byte(notepad(signature)))
	f.Fuzz(func(t *testing.T, data []byte) {
		if s, err := ParseSignature(data); err == nil && len(s.Bytes()) <= MaxSignatureBytes {
			if again, err := ParseSignature(s.Bytes()); err != nil || !reflect.DeepEqual(s, again) {
				t.Errorf("%+v was read back as %+v, %v", s, again, err)
			}
		}
	})
}

func FuzzParseKeys(f *testing.F) {
	f.Add([]byte(newPair(f).read("pub") + "# a comment\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		keys, err := ParseKeys(data)
		if (err == nil) != (len(keys) > 0) || len(keys) > bytes.Count(data, []byte("\n"))+1 {
			t.Errorf("got %d keys, and %v", len(keys), err)
		}
	})
}
