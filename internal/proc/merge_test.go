package proc

import (
	"strings"
	"testing"
)

func TestMergedOutputKeepsItsOrder(t *testing.T) {
	const script = `i=0; while [ $i -lt 200 ]; do printf a; printf 'b\n' >&2; i=$((i + 1)); done`
	var log strings.Builder
	err := Run(t.Context(), Command{Path: "/bin/sh", Args: []string{"-c", script}, Log: &log, MergeOutput: true})
	if err != nil || !strings.Contains(log.String(), strings.Repeat("ab\n", 200)) {
		t.Errorf("got %v and %q", err, log.String())
	}
}
