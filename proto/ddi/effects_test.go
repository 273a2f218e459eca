package ddi

import (
	"strings"
	"testing"

	"sm-agent/proto"
)

func TestSuccessNamesOtherChanges(t *testing.T) {
	removed := []proto.Group{{Type: "apt", Modules: []proto.Module{{Name: "app", Version: "1", Action: proto.Remove}}}}
	feedback := Closing(&proto.Result{Status: proto.Successful, Effects: proto.Effects{OtherChanges: removed}}).Marshal()
	if !strings.Contains(string(feedback), `"Also removed (apt): app 1"`) {
		t.Errorf("got %s", feedback)
	}
}
