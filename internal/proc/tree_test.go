package proc

import (
	"context"
	"errors"
	"strconv"
	"testing"
)

func TestStopReachesAnotherSession(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var pid int
	err := Run(ctx, Command{Path: "sh", Args: []string{"-c", `setsid sh -c 'echo $$; exec sleep 600' & wait`}, Line: func(line []byte) (err error) {
		defer cancel()
		pid, err = strconv.Atoi(string(line))
		return err
	}})
	if p, exists := readProcess(pid); !errors.Is(err, context.Canceled) || exists && !p.zombie {
		t.Errorf("process %d is %+v after %v", pid, p, err)
	}
}
