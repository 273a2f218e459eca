package cli

import (
	"strings"

	"sm-agent/internal/minisign"
	"sm-agent/proto"
)

// signatureOf returns the signature of the file to install: what --signature names, or else what the file's URL gives.
func (in *invocation) signatureOf(location string) (string, error) {
	given := in.options["signature"]
	if given == "" {
		return proto.SignatureInURL(location), nil
	} else if strings.Contains(given, "://") {
		return given, nil
	}
	signature, err := minisign.LoadSignature(given)
	if err != nil {
		return "", usagef("--signature: %w", err)
	}
	return string(signature.Bytes()), nil
}
