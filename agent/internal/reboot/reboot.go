// Package reboot restarts the device by a command.
package reboot

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"sm-agent/internal/proc"
)

// Command is an agent.Rebooter.
type Command struct {
	Words      []string
	BootIDFile string
}

// BootID reads the boot id.
func (c Command) BootID() (string, error) {
	data, err := os.ReadFile(c.BootIDFile)
	id := strings.TrimSpace(string(data))
	if err == nil && id == "" {
		err = fmt.Errorf("%s is empty", c.BootIDFile)
	}
	return id, err
}

// Reboot runs the command.
func (c Command) Reboot(ctx context.Context) error {
	if len(c.Words) == 0 {
		return errors.New("restart-command is empty")
	}
	// The command installs nothing, and may itself wait for the next agent.
	err := proc.Run(ctx, proc.Command{Path: c.Words[0], Args: c.Words[1:], ReadOnly: true})
	if exit, ok := errors.AsType[*proc.ExitError](err); ok && exit.Signalled {
		return nil // the shutdown that it began may have killed it
	}
	return err
}
