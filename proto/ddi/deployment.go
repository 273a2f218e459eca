package ddi

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"sm-agent/internal/jsonx"
	"sm-agent/proto"
)

// Deployment is what an action asks for.
type Deployment struct {
	// Operation is an update with no id.
	Operation proto.Operation
	// Invalid says why it cannot be run. The action is then to be closed as failed.
	Invalid error
	// SkipDownload and SkipUpdate say that it is not yet time for that step.
	SkipDownload, SkipUpdate bool
	// Windowed says that it has a maintenance window, so SkipUpdate may come and go.
	Windowed bool
	// Content is a digest of the software. It leaves out what may change within one
	// action: the links, the timing and the order of the chunks.
	Content string
}

// ParseDeployment reads the answer of deploymentBase or confirmationBase, and may
// change data. An error says that it is no such answer.
func ParseDeployment(data []byte) (*Deployment, error) {
	doc, err := jsonx.Parse(data)
	if err != nil {
		return nil, err
	}
	root := jsonx.Root(doc)
	member := "deployment"
	if !root.Has(member) && root.Has("confirmation") {
		member = "confirmation"
	}
	root.Require(member)
	deployment := root.Object(member)
	if root.Err() != nil {
		return nil, root.Err()
	}
	window := word(deployment.String("maintenanceWindow"))
	d := &Deployment{
		Operation:    proto.Operation{Kind: proto.KindUpdate},
		SkipDownload: word(deployment.String("download")) == "skip",
		SkipUpdate:   word(deployment.String("update")) == "skip" || window == "unavailable",
		Windowed:     window != "",
	}
	deployment.Require("chunks")
	var lines []string
	for chunk := range deployment.Objects("chunks") {
		typ, m := strings.TrimSpace(chunk.String("part")), readChunk(chunk, &d.Operation)
		groups := &d.Operation.Groups
		if len(*groups) == 0 || (*groups)[len(*groups)-1].Type != typ {
			*groups = append(*groups, proto.Group{Type: typ})
		}
		last := &(*groups)[len(*groups)-1]
		last.Modules = append(last.Modules, m)
		line := fmt.Sprintf("%q %q %q %q", typ, m.Name, m.Version, m.Action)
		if m.File != nil {
			line += m.File.SHA256
		}
		lines = append(lines, line)
	}
	slices.Sort(lines)
	sum := sha256.Sum256([]byte(strings.Join(lines, "\n")))
	if d.Content, d.Invalid = hex.EncodeToString(sum[:6]), root.Err(); d.Invalid == nil {
		d.Invalid = d.Operation.Validate()
	}
	return d, nil
}

func word(s string) string { return strings.ToLower(strings.TrimSpace(s)) }

// readChunk puts into op what the chunk says of the action as a whole.
func readChunk(chunk jsonx.Object, op *proto.Operation) proto.Module {
	m := proto.Module{
		Name: strings.TrimSpace(chunk.String("name")), Version: strings.TrimSpace(chunk.String("version")), Action: proto.Install,
	}
	signature := ""
	for entry := range chunk.Objects("metadata") {
		switch value := strings.TrimSpace(entry.String("value")); word(entry.String("key")) {
		case "action":
			m.Action = cmp.Or(proto.ParseAction(value), proto.Install)
		case "critical":
			op.Critical = op.Critical || word(value) == "true"
		case "signature":
			signature = value
		case "timezone":
			if op.Schedule.Zone = cmp.Or(op.Schedule.Zone, value); value != "" && value != op.Schedule.Zone {
				entry.Fail("value", "is not the timezone of an earlier chunk")
			}
		case "timetable":
			readTimetable(entry, value, &op.Schedule)
		}
	}
	if m.Action != proto.Remove {
		m.File = readFile(chunk, signature)
	}
	return m
}

func readTimetable(entry jsonx.Object, value string, s *proto.Schedule) {
	if word(value) == "always" {
		value = "00:00-24:00"
	} else if value == "" {
		return
	}
	timetable, err := proto.ParseTimetable(value)
	if err != nil {
		entry.Fail("value", "timetable: "+err.Error())
	} else if s.Timetable != nil && s.Timetable.String() != timetable.String() {
		entry.Fail("value", "is not the timetable of an earlier chunk")
	}
	s.Timetable = timetable
}

// readFile keeps a signature that has no file, for Validate to refuse.
func readFile(chunk jsonx.Object, signature string) *proto.File {
	file := proto.File{Signature: signature}
	for artifact := range chunk.Objects("artifacts") {
		links := artifact.Object("_links")
		location := fixSpaces(cmp.Or(href(links, "download"), href(links, "download-http")), artifact.String("filename"))
		switch {
		case location == "":
			links.Fail("download", "is missing")
		case strings.HasSuffix(artifact.String("filename"), ".minisig"):
			file.Signature = cmp.Or(file.Signature, location)
		case file.URL != "":
			chunk.Fail("artifacts", "a module is one file at most, and its .minisig")
		default:
			hashes := artifact.Object("hashes")
			if file.URL, file.Size, file.SHA256 = location, artifact.Int("size"), word(hashes.String("sha256")); file.SHA256 == "" {
				hashes.Fail("sha256", "is missing")
			}
		}
	}
	if file == (proto.File{}) {
		return nil
	}
	return &file
}
