package proto

import (
	"bytes"
	"slices"
	"strings"
	"testing"
)

func TestEffectsReachEachProtocol(t *testing.T) {
	sent := Result{Status: Successful, Effects: Effects{Notes: []string{"Old lists"}, OtherChanges: []Group{{Type: "apt", Modules: []Module{
		{Name: "lib", Version: "2", Action: Install}, {Name: "app", Version: "1", Action: Remove}, {Name: "tool", Action: Remove},
	}}}}}
	var response, command bytes.Buffer
	wantError(t, "response", WriteResponse(&response, "1", &sent), "")
	wantError(t, "command", WriteCommand(&command, KindUpdate, []byte(`{"notes":"theirs"}`), sent, ""), "")
	for _, text := range []string{response.String(), command.String()} {
		_, got, err := ParseResponse([]byte(text))
		want := []string{"Also removed (apt): app 1, tool", "Also installed (apt): lib 2", "Old lists"}
		if err != nil || !slices.Equal(got.Lines(), want) || strings.Contains(text, "theirs") {
			t.Errorf("%s gives %q, %v", text, got.Lines(), err)
		}
	}
}
