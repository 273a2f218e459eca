package cli

import (
	"fmt"

	"sm-agent/agent/host"
	"sm-agent/agent/settings"
	"sm-agent/fsstate"
	"sm-agent/internal/jsonx"
	"sm-agent/proto/ddi"
)

// checkFleet checks the device's identity. It does not poll, because a poll would enrol the device.
func (in *invocation) checkFleet() (findings []finding) {
	const check = "fleet identity"
	fleet := in.settings.Fleet
	if len(fleet.URLs) == 0 {
		return nil
	}
	id, err := in.Identity.DeviceID(in.settings.DeviceID)
	if err == nil {
		err = ddi.CheckDeviceID(id)
	}
	if err != nil {
		findings = append(findings, finding{check, checkWarning, fmt.Sprintf("the device's id is %q: %v", id, err), "set device-id"})
	}
	if _, err := in.Connection.TLS(host.Fleet, settings.TLS{CA: fleet.CA, Cert: fleet.Cert, Key: fleet.Key}); err != nil {
		findings = append(findings, finding{check, checkFailed, err.Error(), "correct the file, or " + asTheService})
	}
	note, _ := fsstate.ReadNote(in.settings.StateDir, "fleet-identity") // checkStateDir reports a directory that cannot be used
	if why := jsonx.Root(note).String("clone"); why != "" {
		const remedy = "give each copy its own device-id and token, and make the image with no state directory; " +
			"if only the hardware was replaced, remove notes/fleet-identity from the state directory and restart the service"
		findings = append(findings, finding{check, checkWarning, "the device " + id + " may be a clone: " + why, remedy})
	}
	return findings
}
