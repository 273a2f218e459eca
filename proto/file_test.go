package proto

import (
	"encoding/base64"
	"errors"
	"math/rand/v2"
	"strings"
	"testing"
)

func TestSignatureInURL(t *testing.T) {
	const file = "https://h/inventory/binaries/1?secret"
	for fragment, want := range map[string]string{
		"":             "",
		"#section":     "",
		"#signature=2": "https://h/inventory/binaries/2",
		"#signature=https://other/a%2Fb|?X-Sig=a%2b&b=c": "https://other/a%2Fb|?X-Sig=a%2b&b=c",
		"#minisig=YQpiCg==": "a\nb",
		"#minisig=!":        "minisig=!",
		"#minisig=":         "minisig=",
		"#signature=":       "signature=",
	} {
		if got := SignatureInURL(file + fragment); got != want {
			t.Errorf("%s: got %q, want %q", fragment, got, want)
		}
	}
}

func TestSignatureInURLOnEachDialect(t *testing.T) {
	const module = `[{"name":"a","action":"install","url":"https://h/1#signature=2"}]`
	const update = `{"id":1,"status":"init","updateList":[{"type":"t","modules":` + module + `}]}`
	tedge, tedgeErr := ParseRequest(KindUpdate, []byte(update))
	te, _, teErr := ParseCommand(KindUpdate, []byte(update))
	draft, _, draftErr := ParseDraftUpdate([]byte(`{"id":1,"software-update":[{"type":"t","list":` + module + `}]}`))
	if err := errors.Join(tedgeErr, teErr, draftErr); err != nil {
		t.Fatal(err)
	}
	for name, op := range map[string]Operation{"tedge": tedge, "te": te, "draft": draft} {
		// The first release knows only the field, so a stored request must have it.
		if stored := string(MarshalRequest(&op)); !strings.Contains(stored, `"signature":"https://h/2"`) {
			t.Errorf("%s: got %s", name, stored)
		}
	}
}

// checkSignatureInURL holds that no fragment turns the check off, and that base64 carries any text.
func checkSignatureInURL(t *testing.T, value string) {
	for _, key := range []string{"signature", "minisig"} {
		if SignatureInURL("https://h/a#"+key+"="+value) == "" {
			t.Errorf("%s=%q gives no signature", key, value)
		}
	}
	if want := strings.TrimSpace(value); want != "" && SignatureInURL("https://h/a#minisig="+base64.StdEncoding.EncodeToString([]byte(value))) != want {
		t.Errorf("%q does not come back", value)
	}
}

func TestSignatureInURLIsNeverLost(t *testing.T) {
	const alphabet = "aI/:%#?=. \n"
	random := rand.New(rand.NewPCG(1, 1))
	for range 2000 {
		value := make([]byte, random.IntN(10))
		for i := range value {
			value[i] = alphabet[random.IntN(len(alphabet))]
		}
		checkSignatureInURL(t, string(value))
	}
}

func FuzzSignatureInURL(f *testing.F) {
	f.Add("../2?a")
	f.Fuzz(checkSignatureInURL)
}
