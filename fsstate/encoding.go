package fsstate

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"

	"sm-agent/internal/jsonx"
	"sm-agent/proto"
)

// maxHeader bounds the line of JSON in a record.
const maxHeader = 4 << 20

// knownFields are those of a header that this release reads, beside request and result. Any other survives a rewrite.
var knownFields = []string{
	"front", "kind", "phase", "id", "digest", "packet", "session", "checkpoint", "bootId", "done", "resumes",
	"received", "local", "fetched", "mayDownload", "mayInstall", "paused", "cancelled",
	"data", "untouched", "incomplete", "repeat", "contextSize", "listSize",
}

// encode writes the record. request, if it is not nil, is the text of its request.
func (r *Record) encode(out io.Writer, request *io.SectionReader) error {
	var result bytes.Buffer
	list := r.Result.List
	if r.Phase == Done {
		brief := r.Result
		brief.List, brief.Data = nil, nil
		if err := proto.WriteResponse(&result, "", &brief); err != nil {
			return err
		}
	}
	front, phase := r.marked()
	header := jsonx.Marshal(func(w *jsonx.Writer) {
		w.String("front", front)
		w.String("kind", string(r.Operation.Kind))
		w.String("phase", phase)
		// The id is kept as a string: a refused one may be any JSON at all.
		w.OptString("id", string(r.Operation.ID))
		w.OptString("digest", r.Digest)
		w.OptInt("packet", int64(r.Packet))
		w.OptInt("session", r.Session)
		r.write(w)
		writeCheckpoint(w, r.Checkpoint, r.Done, r.BootID)
		w.OptInt("resumes", int64(r.Resumes))
		w.OptInt("contextSize", int64(len(r.Context)))
		if r.Phase == Done {
			w.Raw("result", result.Bytes())
			w.OptRaw("data", r.Result.Data)
			w.OptBool("untouched", r.Result.Untouched)
			w.OptBool("incomplete", r.Incomplete)
			w.OptBool("repeat", r.Repeat)
		}
		if list != nil {
			w.Int("listSize", list.Text().Size())
		}
		w.MembersExcept(r.unknown)
	})

	// The request is streamed in as the header's last field, since it can be large.
	// A buffer keeps its first error for Flush.
	w := bufio.NewWriter(out)
	_, _ = w.WriteString(formatLine)
	line := &lineWriter{w, maxHeader - len("\n")}
	_, _ = line.Write(append(header[:len(header)-1], `,"request":`...))
	if request == nil {
		op := r.Operation
		op.ID = ""
		_ = proto.WriteRequest(line, &op)
	} else if _, err := io.Copy(line, io.NewSectionReader(request, 0, request.Size())); err != nil {
		return err
	}
	if _, err := line.Write([]byte("}")); err != nil {
		return err
	}
	_ = w.WriteByte('\n')
	_, _ = w.Write(r.Context)
	if list != nil {
		if _, err := io.Copy(w, list.Text()); err != nil {
			return err
		}
	}
	return w.Flush()
}

// lineWriter keeps JSON on one line. It fails for good once it has been given more than left.
type lineWriter struct {
	w    io.Writer
	left int
}

func (b *lineWriter) Write(p []byte) (int, error) {
	if b.left -= len(p); b.left < 0 {
		return 0, fmt.Errorf("the record is larger than the limit of %d MiB", maxHeader>>20)
	}
	if bytes.IndexByte(p, '\n') >= 0 {
		p = bytes.ReplaceAll(p, []byte("\n"), []byte(" "))
	}
	return b.w.Write(p)
}

// load reads a record. The list stays in the file.
func (s *Store) load(path string, number int64) (*Record, error) {
	f, info, err := openFile(s.disk, path)
	if err != nil {
		return nil, err
	}
	r := &Record{Number: number, file: f}
	if err := r.decode(info.Size()); err != nil {
		r.Close()
		return nil, fmt.Errorf("it is damaged: %w", err)
	}
	return r, nil
}

func (r *Record) decode(fileSize int64) error {
	line, err := bufio.NewReader(io.LimitReader(r.file, maxHeader)).ReadBytes('\n')
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	offset := int64(len(formatLine) + len(line))
	doc, err := jsonx.Parse(line)
	if err != nil {
		return err
	}
	// The two large fields are taken out, since each look-up passes over all fields.
	request, result := doc.Get("request"), doc.Get("result")
	root := jsonx.Root(jsonx.Marshal(func(w *jsonx.Writer) { w.MembersExcept(doc, "request", "result") }))
	root.Require("front")
	root.Require("kind")
	r.Front, r.Phase = unmark(root.String("front")), Phase(unmark(root.String("phase")))
	r.Digest, r.Packet, r.Session = root.String("digest"), uint16(root.Int("packet")), root.Int("session")
	r.Control, r.Checkpoint = readControl(root), readCheckpoint(root)
	r.BootID, r.Done, r.Resumes = root.String("bootId"), int(min(root.Int("done"), 1<<30)), int(min(root.Int("resumes"), 1<<30))
	if unknown := jsonx.Marshal(func(w *jsonx.Writer) { w.MembersExcept(root.Value, knownFields...) }); len(unknown) > len("{}") {
		r.unknown = unknown
	}
	kind, id := proto.Kind(root.String("kind")), root.String("id")
	contextSize, listSize := root.Int("contextSize"), root.Int("listSize")
	if err := root.Err(); err != nil {
		return err
	}
	if strings.Trim(r.Digest, "0123456789abcdef") != "" {
		r.Digest = "" // it becomes part of a file name
	}
	if _, err := jsonx.Parse([]byte(id)); id != "" && err != nil {
		return fmt.Errorf("id: %w", err)
	}

	// While the id can be read, the requester gets a status, whatever else is lost.
	if at := bytes.Index(line, request); at > 0 {
		r.request = io.NewSectionReader(r.file, int64(len(formatLine)+at), int64(len(request)))
	}
	if r.Operation, err = proto.UnmarshalRequest(kind, request); err != nil {
		r.Operation, r.Damaged = proto.Operation{Kind: kind}, true
		if r.Phase == Queued || r.Phase == Waiting || r.Phase == Switching {
			r.Phase = Running
		}
	}
	r.Operation.ID = proto.ID(id)
	if r.Phase == Done {
		if _, r.Result, err = proto.ParseResponse(result); err != nil {
			r.Result = proto.Failure("The stored result is damaged: " + err.Error())
		}
		r.Result.Data, r.Result.Untouched = bytes.Clone(root.Object("data").Value), root.Bool("untouched")
		r.Incomplete, r.Repeat = root.Bool("incomplete"), root.Bool("repeat")
	}

	if r.Phase == Done && contextSize > 0 && fileSize == offset { // see Store.trim
		return nil
	} else if contextSize > min(fileSize-offset, maxHeader) {
		return errors.New("it is cut short")
	}
	if contextSize > 0 {
		r.Context = make([]byte, contextSize)
		if _, err := r.file.ReadAt(r.Context, offset); err != nil {
			return err
		}
	}
	if offset += contextSize; root.Has("listSize") && listSize == fileSize-offset {
		r.Result.List = proto.NewList(io.NewSectionReader(r.file, offset, listSize), listSize)
	}
	return nil
}
