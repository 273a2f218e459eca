package fsstate

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"

	"sm-agent/internal/durable"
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
	// Waiting has changed nothing yet, and goes on waiting.
	Waiting Phase = "waiting"
	// Switching has done Record.Done modules, and the next is the agent's own binary.
	Switching Phase = "switching"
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
	Control
	// Done counts modules, through all groups, for phase Switching.
	Done int
	// Resumes is how often the operation has gone on after an interruption.
	Resumes int
	// Result is set in phase Done.
	Result proto.Result

	file durable.File // holds the list of a loaded result
}

// Control is what decides when an operation may go on.
type Control struct {
	// Received is when the request came, in Unix seconds, or 0 if the clock was not set.
	Received int64
	// Local says that it was made on the device.
	Local bool
	// Fetched says that all its files are on the device.
	Fetched bool
	// These are the controller's words.
	MayDownload, MayInstall, Paused bool
	// Cancelled is the reason for which it is not to be run.
	Cancelled string
}

func (c *Control) write(w *jsonx.Writer) {
	w.OptInt("received", c.Received)
	w.OptBool("local", c.Local)
	w.OptBool("fetched", c.Fetched)
	w.OptBool("mayDownload", c.MayDownload)
	w.OptBool("mayInstall", c.MayInstall)
	w.OptBool("paused", c.Paused)
	w.OptString("cancelled", c.Cancelled)
}

func readControl(o jsonx.Object) Control {
	return Control{
		Received: o.Int("received"), Local: o.Bool("local"), Fetched: o.Bool("fetched"), Cancelled: o.String("cancelled"),
		MayDownload: o.Bool("mayDownload"), MayInstall: o.Bool("mayInstall"), Paused: o.Bool("paused"),
	}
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
		w.OptString("id", string(r.Operation.ID))
		w.OptString("digest", r.Digest)
		w.OptString("bootId", r.BootID)
		r.write(w)
		w.OptInt("done", int64(r.Done))
		w.OptInt("resumes", int64(r.Resumes))
		w.OptInt("contextSize", int64(len(r.Context)))
		if r.Phase == Done {
			w.Raw("result", result.Bytes())
			w.OptBool("untouched", r.Result.Untouched)
		}
		if list != nil {
			w.Int("listSize", list.Text().Size())
		}
	})

	// The request is streamed in as the header's last field, since it can be large.
	// A buffer keeps its first error for Flush.
	w := bufio.NewWriter(out)
	_, _ = w.WriteString(formatLine)
	line := &boundedWriter{w, maxHeader}
	op := r.Operation
	op.ID = ""
	_, _ = line.Write(append(header[:len(header)-1], `,"request":`...))
	_ = proto.WriteRequest(line, &op)
	if _, err := line.Write([]byte("}\n")); err != nil {
		return err
	}
	_, _ = w.Write(r.Context)
	if list != nil {
		if _, err := io.Copy(w, list.Text()); err != nil {
			return err
		}
	}
	return w.Flush()
}

// boundedWriter fails for good once it has been given more than left.
type boundedWriter struct {
	w    io.Writer
	left int
}

func (b *boundedWriter) Write(p []byte) (int, error) {
	if b.left -= len(p); b.left < 0 {
		return 0, fmt.Errorf("the record is larger than the limit of %d MiB", maxHeader>>20)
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
	root := jsonx.Root(doc)
	root.Require("front")
	root.Require("kind")
	r.Front, r.Phase = root.String("front"), Phase(root.String("phase"))
	r.Digest, r.BootID = root.String("digest"), root.String("bootId")
	r.Control = readControl(root)
	r.Done, r.Resumes = int(min(root.Int("done"), proto.MaxModules)), int(min(root.Int("resumes"), 1<<30))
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
		if r.Phase == Queued || r.Phase == Waiting || r.Phase == Switching {
			r.Phase = Running
		}
	}
	r.Operation.ID = proto.ID(id)
	if r.Phase == Done {
		if _, r.Result, err = proto.ParseResponse(root.Get("result")); err != nil {
			r.Result = proto.Failure("The stored result is damaged: " + err.Error())
		}
		r.Result.Untouched = root.Bool("untouched")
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
