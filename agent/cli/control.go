package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"sm-agent/agent/internal/control"
	"sm-agent/internal/jsonx"
	"sm-agent/internal/text"
	"sm-agent/proto"
)

// defaultHold is the name of a hold that is given none.
const defaultHold = "local"

func (in *invocation) controlOperation(word, step string) error {
	path, err := operationPath(word)
	if err != nil {
		return err
	}
	show := showOperation
	if strings.HasSuffix(step, "cancel") {
		show = showCancelled
	}
	return in.call(http.MethodPost, path+"/"+step, nil, show)
}

// showCancelled leaves out the state, which is "running" while the list for the result is made.
func showCancelled(o jsonx.Object) { printLine("operation %d is cancelled", o.Int("operation")) }

func (in *invocation) cancel() error { return in.controlOperation(in.words[0], "cancel") }

func (in *invocation) download() error {
	step, target := in.words[0], in.words[1]
	switch {
	case slices.Contains([]string{"start", "pause", "resume", "cancel"}, step):
		return in.controlOperation(target, "download/"+step)
	case step != "size":
		return usagef("%s is not one of: size, start, pause, resume, cancel", text.Quote(step))
	case strings.Contains(target, "://"):
		return in.call(http.MethodPost, "download/size", jsonx.Marshal(func(w *jsonx.Writer) { w.String("url", target) }), showSizes)
	}
	path, err := operationPath(target)
	if err != nil {
		return err
	}
	return in.call(http.MethodGet, path+"/download/size", nil, showSizes)
}

func showSizes(answer jsonx.Object) {
	size := func(o jsonx.Object) string {
		if !o.Has("bytes") {
			return cmp.Or(o.String("error"), "unknown")
		} else if o.Bool("estimate") {
			return "about " + text.Size(o.Int("bytes"))
		}
		return text.Size(o.Int("bytes"))
	}
	for m := range answer.Objects("modules") {
		printLine("%s: %s", m.String("name"), size(m))
	}
	printLine("total: %s", size(answer))
}

func (in *invocation) hold() error {
	query := ""
	if word, given := in.options["ttl"]; given {
		ttl, err := time.ParseDuration(word)
		if err != nil {
			ttl, err = time.ParseDuration(word + "s")
		}
		if err != nil || ttl <= 0 {
			return usagef("--ttl: %s is not a time such as 90s or 2h", text.Quote(word))
		}
		query = fmt.Sprint("?ttl=", int64((ttl-1)/time.Second+1))
	}
	return in.changeHold(http.MethodPut, cmp.Or(in.shift(), defaultHold), query)
}

// release ends a hold. If no hold has the name and it is a number, it releases that operation.
func (in *invocation) release() error {
	word := cmp.Or(in.shift(), defaultHold)
	err := in.changeHold(http.MethodDelete, word, "")
	if _, notNumber := operationPath(word); statusOf(err) == http.StatusNotFound && notNumber == nil {
		return in.controlOperation(word, "release")
	}
	return err
}

func (in *invocation) changeHold(method, name, query string) error {
	return in.call(method, "holds/"+url.PathEscape(name)+query, nil, func(answer jsonx.Object) {
		holds := answer.Strings("holds")
		if printLine("held by: %s", cmp.Or(strings.Join(holds, ", "), "nobody")); len(holds) > 0 && answer.Bool("installing") {
			printLine("An install has already begun, and goes on.")
		}
	})
}

func (in *invocation) check() error {
	return in.call(http.MethodPost, "check", nil, func(jsonx.Object) { printLine("The service is looking for work.") })
}

func (in *invocation) flush() error {
	path := "flush?timeout=" + url.QueryEscape(cmp.Or(in.options["timeout"], "10"))
	answer, err := in.client().Call(context.Background(), http.MethodPost, path, nil)
	if err != nil {
		return classify(err)
	}
	in.print(answer, func(jsonx.Object) { printLine("unsent results: %d", answer.Int("unsent")) })
	if answer.Int("unsent") > 0 {
		return errReported
	}
	return nil
}

func (in *invocation) reportFailure() error {
	failure := proto.RunFailure{Type: in.options["type"], Name: in.words[0], Message: in.options["message"]}
	return in.call(http.MethodPost, "failures", jsonx.Marshal(failure.Write), func(jsonx.Object) {
		printLine("Stored, to be sent to the fleet.")
	})
}

// showSettings shows the service's settings or, if none runs, those that it would start with.
func (in *invocation) showSettings() error {
	answer, err := in.client().Call(context.Background(), http.MethodGet, "settings", nil)
	if errors.Is(err, control.ErrNotRunning) {
		if answer, err = jsonx.Root(control.MarshalSettings(in.settings)), nil; in.settingsErr != nil {
			err = usageError{in.settingsErr}
		}
	}
	if err != nil {
		return err
	}
	var keys []string
	for entry := range answer.Objects("settings") {
		keys = append(keys, entry.String("key"))
		if slices.Contains(in.words, entry.String("key")) {
			in.print(entry, func(jsonx.Object) { printLine("%s", entry.String("value")) })
			return nil
		}
	}
	if len(in.words) > 0 {
		return usagef("there is no setting %s; the nearest is %q", text.Quote(in.words[0]), text.Nearest(in.words[0], keys))
	}
	in.print(answer, func(jsonx.Object) {
		for entry := range answer.Objects("settings") {
			printLine("%-50s # %s", entry.String("key")+" = "+entry.String("value"), entry.String("source"))
		}
		for _, warning := range answer.Strings("warnings") {
			printLine("# %s", warning)
		}
	})
	return nil
}

func (in *invocation) set() error {
	if i := slices.IndexFunc(in.words, func(word string) bool { return !strings.Contains(word, "=") }); i >= 0 {
		return usagef("word %d is not KEY=VALUE", i+1) // the word is not shown, because it may be part of a password
	}
	return in.changeSettings(func(w *jsonx.Writer, word string) {
		key, value, _ := strings.Cut(word, "=")
		w.Member(jsonx.AppendString(nil, key), jsonx.AppendString(nil, value))
	})
}

func (in *invocation) unset() error {
	return in.changeSettings(func(w *jsonx.Writer, key string) { w.Member(jsonx.AppendString(nil, key), jsonx.Value("null")) })
}

func (in *invocation) changeSettings(add func(w *jsonx.Writer, word string)) error {
	body := jsonx.Marshal(func(w *jsonx.Writer) {
		for _, word := range in.words {
			add(w, word)
		}
	})
	return in.call(http.MethodPatch, "settings", body, func(answer jsonx.Object) {
		if answer.Bool("restart") {
			fmt.Println("Saved. The service restarts as soon as it is not installing.")
		} else {
			fmt.Println("Saved, and in effect.")
		}
	})
}
