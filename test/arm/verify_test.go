//go:build qemu

package arm

import (
	"fmt"
	"strings"

	"sm-agent/test/rig"
)

// verifyBoot checks the disk as a cut has left it.
func (d *device) verifyBoot(u update, found inspection) error {
	if found.App != d.app.digest && found.App != u.digest {
		return fmt.Errorf("before the agent starts, the application is neither wholly old nor wholly new: %+v", found)
	}
	return nil
}

// verify waits for the end of an update and checks it. It returns the outcome,
// such as "failed, old version".
func (d *device) verify(u update) (outcome string, err error) {
	d.t.Helper()
	found, list := d.waitIdle()
	final, err := d.finalStatus(u.id)
	if err != nil {
		return "", err
	}

	isNew := true
	switch u.digest {
	case found.App:
		d.kept, d.app = d.app, u.release
	case found.Agent:
		d.agent = u.release
	default:
		isNew = false
	}
	installed := fmt.Sprintf("archive: app=%s; sm-agent: sm-agent=%s", d.app.version, d.agent.version)
	appEntries := 2 // each version, and the link to it
	if d.kept.digest != "" {
		appEntries = 4
	}
	succeeded := final.Status == "successful"
	switch {
	case found.App != d.app.digest:
		return "", fmt.Errorf("the application is neither wholly old nor wholly new: %+v", found)
	case found.Agent != d.agent.digest:
		return "", fmt.Errorf("the running agent is neither the old nor the new one: %+v", found)
	case succeeded && !isNew, !succeeded && isNew && u.typ == "sm-agent":
		return "", fmt.Errorf("the device holds %q, but reported %s", installed, final.Text)
	case final.List.String() != installed, list.List.String() != installed:
		return "", fmt.Errorf("the device holds %q, but reported %s and then %s", installed, final.Text, list.Text)
	case !succeeded && !d.allowedFailure(final.Reason):
		return "", fmt.Errorf("a cut is no cause for %s", final.Text)
	case found.Kept != d.kept.digest:
		return "", fmt.Errorf("the previous version of the application is not kept whole: %+v", found)
	case len(strings.Fields(found.AppDir)) != appEntries,
		len(strings.Fields(found.Slots)) > 1, len(strings.Fields(found.SetAside)) > 0:
		return "", fmt.Errorf("something is left over or was damaged: %+v", found)
	case isNew:
		return final.Status + ", new version", nil
	}
	return final.Status + ", old version", nil
}

// allowedFailure reports whether a cut may make an update fail for that reason.
func (d *device) allowedFailure(reason string) bool {
	return strings.Contains(reason, "interrupted before the switch") || !d.resumes && strings.Contains(reason, "was interrupted")
}

// finalStatus allows a status to come again, as MQTT does, but not to change.
func (d *device) finalStatus(id int) (final rig.Response, err error) {
	for _, r := range d.mapper.Responses(rig.Update, id) {
		switch {
		case final.Status != "" && (r.Status != final.Status || r.Reason != final.Reason):
			return final, fmt.Errorf("%s was followed by %s", final.Text, r.Text)
		case final.Status == "" && r.Status != "executing":
			final = r
		}
	}
	if final.Status == "" {
		return final, fmt.Errorf("update %d is lost: it got %q and no final status", id, d.mapper.Statuses(rig.Update, id))
	}
	return final, nil
}
