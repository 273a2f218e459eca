package control

import (
	"errors"
	"net/http"

	"sm-agent/agent/settings"
	"sm-agent/internal/jsonx"
	"sm-agent/internal/text"
)

// MarshalSettings returns the JSON of the settings, with the secrets hidden.
func MarshalSettings(s *settings.Settings) []byte {
	return jsonx.Marshal(func(out *jsonx.Writer) {
		out.BeginArray("settings")
		for _, e := range s.Entries() {
			out.BeginObject("")
			writeSetting(out, e)
			out.EndObject()
		}
		out.EndArray()
		out.Strings("warnings", s.Warnings())
	})
}

func writeSetting(out *jsonx.Writer, e settings.Entry) {
	out.String("key", e.Key)
	out.String("value", e.Value)
	out.String("source", e.Source)
	out.OptBool("fixed", settings.Fixed(e.Key))
}

func (s *Server) settings(w *response, _ *request) error {
	return w.writeLine(MarshalSettings(s.Tuner.Current()))
}

func (s *Server) setting(w *response, r *request) error {
	for _, e := range s.Tuner.Current().Entries() {
		if e.Key == r.name {
			return w.writeObject(func(out *jsonx.Writer) { writeSetting(out, e) })
		}
	}
	return refuse(http.StatusNotFound, "there is no setting %s", text.Quote(r.name))
}

func (s *Server) changeSettings(w *response, r *request) error {
	change, err := parseChange(r.body)
	if r.releaseBody(); err != nil {
		return err
	} else if s.OnTrial {
		return refuse(http.StatusServiceUnavailable, "a new binary is on trial: change the settings once the trial has ended")
	}
	restart, err := s.Tuner.Change(change)
	switch wrong, refused := errors.AsType[WrongChange](err); {
	case errors.Is(wrong.Err, settings.ErrFixed):
		return &Error{http.StatusForbidden, err.Error()}
	case errors.Is(wrong.Err, settings.ErrOverridden):
		return &Error{http.StatusConflict, err.Error()}
	case refused:
		return &Error{http.StatusBadRequest, err.Error()}
	case err != nil:
		return err
	case restart:
		w.status = http.StatusAccepted
	}
	return w.writeObject(func(out *jsonx.Writer) {
		out.Bool("restart", restart)
		s.writeFirstEvent(out)
	})
}

func parseChange(body []byte) (settings.Change, error) {
	const maxKeys = 256
	doc, err := jsonx.Parse(body)
	if err != nil || !doc.IsObject() { // the parser's error would quote what may be a secret
		return nil, refuse(http.StatusBadRequest, `the body must be a JSON object, such as {"mode":"manual"}`)
	}
	change := settings.Change{}
	for key, value := range doc.Members() {
		switch {
		case len(change) == maxKeys:
			return nil, refuse(http.StatusBadRequest, "the change has more than the limit of %d keys", maxKeys)
		case value.IsNull():
			change[key.Text()] = nil
		case value.IsString():
			change[key.Text()] = new(value.Text())
		case value.IsObject(), value.IsArray():
			return nil, refuse(http.StatusBadRequest, "%s: must be a string, a number, true, false or null", text.Quote(key.Text()))
		default:
			change[key.Text()] = new(string(value))
		}
	}
	return change, nil
}
