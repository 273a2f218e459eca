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
	return jsonx.Marshal(func(w *jsonx.Writer) {
		w.BeginArray("settings")
		for _, e := range s.Entries() {
			w.BeginObject("")
			writeSetting(w, e)
			w.EndObject()
		}
		w.EndArray()
		w.Strings("warnings", s.Warnings())
	})
}

func writeSetting(w *jsonx.Writer, e settings.Entry) {
	w.String("key", e.Key)
	w.String("value", e.Value)
	w.String("source", e.Source)
	w.OptBool("fixed", settings.Fixed(e.Key))
}

func (s *Server) settings(x *exchange) error { return x.line(MarshalSettings(s.Tuner.Current())) }

func (s *Server) setting(x *exchange) error {
	for _, e := range s.Tuner.Current().Entries() {
		if e.Key == x.name {
			return x.answer(func(w *jsonx.Writer) { writeSetting(w, e) })
		}
	}
	return refuse(http.StatusNotFound, "there is no setting %s", text.Quote(x.name))
}

func (s *Server) changeSettings(x *exchange) error {
	change, err := parseChange(x.body)
	if x.freeRoom(); err != nil {
		return err
	} else if s.OnTrial {
		return refuse(http.StatusServiceUnavailable, "a new binary is on trial: change the settings once it has been judged")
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
		x.status = http.StatusAccepted
	}
	return x.answer(func(w *jsonx.Writer) {
		w.Bool("restart", restart)
		s.writeRun(w)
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
