package cli

import (
	"errors"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"sm-agent/proto"
)

func (in *invocation) list() error {
	return in.perform(proto.Operation{Kind: proto.KindList})
}

// restart does not wait, since only the next boot has the result.
func (in *invocation) restart() error {
	op := proto.Operation{Kind: proto.KindRestart, Critical: in.has("critical")}
	return in.call(http.MethodPost, "restart", proto.MarshalRequest(&op), showOperation)
}

func (in *invocation) remove() error {
	return in.perform(in.updateOfWords(proto.Remove))
}

func (in *invocation) install() error {
	op := in.updateOfWords(proto.Install)
	location, file, sum := in.options["url"], in.options["file"], strings.ToLower(in.options["sha256"])
	if len(in.words) == 0 && file == "" {
		return usagef("usage: sm-agent install NAME[=VERSION]..., or sm-agent install --file PACKAGE")
	} else if location+file+sum+in.options["signature"] == "" {
		return in.perform(op)
	}
	if len(in.words) > 1 || (location == "") == (file == "") {
		return usagef("give one module, and one of --url and --file")
	}
	if file != "" {
		path, err := filepath.Abs(file)
		if err == nil {
			_, err = os.Stat(path)
		}
		if err != nil {
			return usagef("--file: %w", err)
		}
		if len(in.words) == 0 {
			if op.Groups[0], err = in.groupOfFile(path); err != nil {
				return err
			}
		}
		location = (&url.URL{Scheme: "file", Path: path}).String()
	}
	signature, err := in.signatureOf(location)
	if err != nil {
		return err
	}
	op.Groups[0].Modules[0].File = &proto.File{URL: location, SHA256: sum, Signature: signature}
	return in.perform(op)
}

func (in *invocation) updateOfWords(action proto.Action) proto.Operation {
	group := proto.Group{Type: in.options["type"]}
	for _, word := range in.words {
		name, version, _ := strings.Cut(word, "=")
		group.Modules = append(group.Modules, proto.Module{Name: name, Version: version, Action: action})
	}
	return proto.Operation{Kind: proto.KindUpdate, Groups: []proto.Group{group}}
}

// perform runs an operation, and prints its result.
func (in *invocation) perform(op proto.Operation) error {
	op.Critical = op.Critical || in.has("critical")
	if err := op.Validate(); err != nil {
		return usageError{err}
	}
	if remote, err := in.useService(op.Kind); err != nil {
		return err
	} else if remote {
		return in.performRemote(op)
	} else if in.has("detach") {
		return errors.New("--detach needs the service, which is not running")
	}
	return in.performLocal(op)
}
