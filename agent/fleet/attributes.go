package fleet

import (
	"bytes"
	"context"
	"net/http"
	"strings"
	"time"

	"sm-agent/internal/logx"
	"sm-agent/proto/ddi"
)

func (s *session) attributes() []byte {
	var old []string
	for _, h := range s.host.Engine.Status().HoldDetails {
		if h.Old(time.Now()) {
			old = append(old, h.Name+" since "+h.Since.UTC().Format(time.DateOnly))
		}
	}
	return ddi.MarshalMoreAttributes(s.host.Version, arch,
		ddi.Attribute{Key: "old-hold", Value: strings.Join(old, ", ")}, ddi.Attribute{Key: "clone", Value: s.identity.clone()})
}

// attributesChanged reports whether the attributes differ from those that this run has sent.
func (s *session) attributesChanged() bool {
	return s.sentAttributes != nil && !bytes.Equal(s.attributes(), s.sentAttributes)
}

func (s *session) sendChangedAttributes(ctx context.Context) error {
	if !s.attributesChanged() {
		return nil
	}
	return s.sendAttributes(ctx)
}

func (s *session) sendAttributes(ctx context.Context) error {
	attributes := s.attributes()
	err := s.send(ctx, http.MethodPut, s.deviceURL("/configData"), attributes)
	if unacceptable(err) {
		logx.Warnf("%s: the attributes are refused: %v", name, err)
		err = nil
	}
	if err == nil {
		s.sentAttributes = attributes
	}
	return err
}
