package fsstate

import (
	"io"

	"sm-agent/internal/durable"
	"sm-agent/internal/jsonx"
	"sm-agent/proto"
)

// Phase says what a record means to the agent that finds it at start.
type Phase string

// The phases. One that is not known counts as interrupted, which claims the least.
// Switching and Restarting are the trials of the built-in handlers.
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
	// Damaged says that only the Kind and ID of Operation could be read.
	Damaged bool
	// Context is the front's own, and is given back to it with each report.
	Context []byte
	// Digest is the same for a request that is sent twice. It may be empty.
	Digest string
	// Packet is the one that brought the request, in the front's Session.
	Packet  uint16
	Session int64
	Control
	// Checkpoint is a JSON object from which the handler goes on after a trial, or nil.
	Checkpoint []byte
	// BootID and Done are the fields of a checkpoint that the first release reads.
	// Done counts modules, through all groups.
	BootID string
	Done   int
	// Resumes is how often the operation has gone on after an interruption.
	Resumes int
	// Result is set in phase Done.
	Result proto.Result
	// Incomplete says that the handler has yet to add to Result, such as the software list.
	// The first release sends it as it is.
	Incomplete bool
	// Repeat says that Result is that of an earlier operation.
	Repeat bool

	// file holds the request and the list of a loaded record.
	file    durable.File
	request *io.SectionReader
	// unknown is an object of the fields that a later release has added, or nil.
	unknown []byte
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
