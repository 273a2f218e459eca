package fsstate

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"sm-agent/internal/jsonx"
	"sm-agent/proto"
)

// maxHeader bounds the line of JSON in a record.
const maxHeader = 4 << 20

// Phase says what a record means to the agent that finds it at start.
type Phase string

// The phases. One that is not known is taken as Running, which claims the least.
const (
	// Queued has not begun, and is begun now.
	Queued Phase = "queued"
	// Running was interrupted.
	Running Phase = "running"
	// Restarting has succeeded if the boot id is no longer Record.BootID.
	Restarting Phase = "restarting"
	// Done has a result, which is sent as it is.
	Done Phase = "done"
)

// Record is the stored state of one operation. After the format line its file
// holds one line of JSON, then Context, then the text of the result's list.
type Record struct {
	// Number orders the operations of a device. Save assigns it.
	Number int64
	// Front is who gets the result.
	Front     string
	Phase     Phase
	Operation proto.Operation
	// Context is the front's own, and is given back to it with each report.
	Context []byte
	// Digest is the same for a request that is sent twice. It may be empty.
	Digest string
	BootID string
	// Result is set in phase Done.
	Result proto.Result

	file *os.File // holds the list of a loaded result
}

// Close lets go of a loaded record. Its list cannot be read afterwards.
func (r *Record) Close() {
	if r.file != nil {
		r.file.Close()
	}
}

func (r *Record) encode(out io.Writer) error {
	var result bytes.Buffer
	list := r.Result.List
	if r.Phase == Done {
		brief := r.Result
		brief.List = nil
		if err := proto.WriteResponse(&result, "", &brief); err != nil {
			return err
		}
	}
	header := jsonx.Marshal(func(w *jsonx.Writer) {
		w.String("front", r.Front)
		w.String("kind", string(r.Operation.Kind))
		w.String("phase", string(r.Phase))
		// The id is kept as a string: a refused one may be any JSON at all.
		op := r.Operation
		op.ID = ""
		w.OptString("id", string(r.Operation.ID))
		w.Raw("request", proto.MarshalRequest(&op))
		w.OptString("digest", r.Digest)
		w.OptString("bootId", r.BootID)
		w.OptInt("contextSize", int64(len(r.Context)))
		if r.Phase == Done {
			w.Raw("result", result.Bytes())
		}
		if list != nil {
			w.Int("listSize", list.Text().Size())
		}
	})
	if len(header) >= maxHeader {
		return fmt.Errorf("the record is larger than the limit of %d MiB", maxHeader>>20)
	}

	// A buffer keeps its first error for Flush.
	w := bufio.NewWriter(out)
	_, _ = w.WriteString(formatLine)
	_, _ = w.Write(append(header, '\n'))
	_, _ = w.Write(r.Context)
	if list != nil {
		if _, err := io.Copy(w, list.Text()); err != nil {
			return err
		}
	}
	return w.Flush()
}

// load reads a record. The list stays in the file.
func load(path string, number int64) (*Record, error) {
	f, info, err := openFile(path)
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
	root := jsonx.Root(doc)
	root.Require("front")
	root.Require("kind")
	r.Front, r.Phase = root.String("front"), Phase(root.String("phase"))
	r.Digest, r.BootID = root.String("digest"), root.String("bootId")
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

	// While the id can be read, the requester is owed a status, whatever else is lost.
	if r.Operation, err = proto.UnmarshalRequest(kind, root.Get("request")); err != nil {
		r.Operation = proto.Operation{Kind: kind}
		if r.Phase == Queued {
			r.Phase = Running
		}
	}
	r.Operation.ID = proto.ID(id)
	if r.Phase == Done {
		if _, r.Result, err = proto.ParseResponse(root.Get("result")); err != nil {
			r.Result = proto.Failure("The stored result is damaged: " + err.Error())
		}
	}

	if contextSize > min(fileSize-offset, maxHeader) {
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
