package cli

import (
	"cmp"
	"fmt"
	"os"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"sm-agent/internal/text"
	"sm-agent/proto"
)

// progress shows an operation's steps on standard error, and on a terminal a bar for each download.
type progress struct {
	quiet bool

	mu    sync.Mutex
	drawn bool
}

func (in *invocation) newProgress() *progress { return &progress{quiet: in.has("json")} }

func (p *progress) show(e proto.Event) {
	if p.quiet {
		return
	}
	switch e.Kind, e.Front = "", ""; e.Type {
	case proto.DownloadStarted, proto.DownloadResumed, proto.DownloadProgress:
		if size, err := unix.IoctlGetWinsize(unix.Stderr, unix.TIOCGWINSZ); err == nil {
			p.draw(bar(e, int(cmp.Or(size.Col, 80))))
		}
	case proto.DownloadComplete, proto.DownloadPaused, proto.ModuleSucceeded, proto.BatchStarted, proto.WindowWaiting,
		proto.SelfUpdateStaged, proto.SelfUpdateCommitted:
		p.clear()
		fmt.Fprintln(os.Stderr, text.OneLine(describe(e)))
	}
}

func (p *progress) clear() { p.draw("") }

func (p *progress) draw(line string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.drawn || line != "" {
		fmt.Fprint(os.Stderr, "\r\x1b[K", line)
	}
	p.drawn = line != ""
}

// bar fits a terminal's width, since a line that wraps cannot be drawn over.
func bar(e proto.Event, width int) string {
	line := text.Cut(text.OneLine(e.Name), 24) + " "
	if cells := min(width-len(line)-32, 40); e.Total > 0 && cells > 0 {
		share := min(float64(e.Bytes)/float64(e.Total), 1)
		full := int(share * float64(cells))
		line += fmt.Sprintf("[%s%s] %3d%% ", strings.Repeat("#", full), strings.Repeat("-", cells-full), int(share*100))
	}
	return text.Cut(line+amount(e.Bytes, e.Total), max(width-1, 8))
}

func amount(bytes, total int64) string {
	if total > 0 {
		return text.Size(bytes) + " of " + text.Size(total)
	}
	return text.Size(bytes)
}
