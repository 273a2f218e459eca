package blackbox

import (
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"sm-agent/internal/tartest"
	"sm-agent/test/rig"
)

var archiveLimits = []limit{
	// The most entries have the most bytes of names, which are all in memory.
	archiving(limit{name: "entries of an archive", value: 100_000, long: true, refusal: "limit of 100000 entries"}, 1<<30,
		func(n int) []tartest.Entry { return links(4<<20, n) }),
	archiving(limit{name: "names in an archive", value: 4 << 20, refusal: "limit of 4 MiB"}, 1<<30, func(n int) []tartest.Entry {
		return links(n, 2500)
	}),
	archiving(limit{name: "path in an archive", value: 2048, far: 500_000, refusal: "limit of 2048 bytes"}, 1<<30,
		func(n int) []tartest.Entry {
			return []tartest.Entry{tartest.File(longPath(n), 0o644, "")}
		}),
	archiving(limit{name: "part of a path", value: 255, refusal: "limit of 255 bytes"}, 1<<30, func(n int) []tartest.Entry {
		return []tartest.Entry{tartest.File(letters(n), 0o644, "")}
	}),
	archiving(limit{name: "archive-max-size", value: 32 << 20, refusal: "limit of 32 MiB"}, 1<<30, twoFiles),
	archiving(limit{name: "space for an archive", value: 1<<20 - 256<<10, refusal: "room for 768 KiB"}, 1<<20, twoFiles),

	{name: "name of an application", value: 240, refusal: "limit of 240 bytes", arrange: withApps(1 << 20),
		try: func(c *capped, n int) string {
			return c.unpack(letters(n), "1", twoFiles(5000))
		}},
	{name: "version of an application", value: 240, refusal: "limit of 240 bytes", arrange: withApps(1 << 20),
		try: func(c *capped, n int) string {
			return c.unpack("app", letters(n), twoFiles(5000))
		}},
}

func twoFiles(bytes int) []tartest.Entry {
	return []tartest.Entry{tartest.File("a", 0o644, letters(4096)), tartest.File("b", 0o644, letters(bytes-4096))}
}

// longPath has n bytes, in parts that a file system takes.
func longPath(n int) string { return strings.Repeat(letters(99)+"/", (n-1)/100) + letters((n-1)%100+1) }

// links returns a file and symbolic links, count in all. The links' names and targets have that many bytes.
func links(bytes, count int) []tartest.Entry {
	entries := []tartest.Entry{tartest.File("file", 0o644, "")}
	for i := range count - 1 {
		name := strconv.Itoa(i)
		entries = append(entries, tartest.Symlink(name, longPath((bytes+i)/(count-1)-len(name))))
	}
	return entries
}

func withApps(disk int64) func(*capped) {
	return func(c *capped) {
		c.apps = rig.NewDisk(c.t, disk).Path + "/apps"
		c.Agent.Set("archive-dir", c.apps)
		c.Agent.Set("archive-max-size", "32MiB")
	}
}

func archiving(l limit, disk int64, entries func(n int) []tartest.Entry) limit {
	l.arrange, l.try = withApps(disk), func(c *capped, n int) string { return c.unpack("app", "1", entries(n)) }
	return l
}

// unpack installs an application, sees that it is whole, and removes it. A refused one must leave nothing.
func (c *capped) unpack(name, version string, entries []tartest.Entry) string {
	url := serve(c.t, map[string]string{"/app": string(tartest.Tar(c.t, entries...))}) + "/app"
	reason := c.reason(c.slowUpdate(fromURL("archive", name+"="+version, url)))
	if reason == "" {
		for _, e := range entries {
			info, err := os.Lstat(filepath.Join(c.apps, name, "current", e.Name))
			rig.Check(c.t, err)
			want(c.t, "the size of an entry", info.Size(), e.Size+int64(len(e.Linkname)))
		}
		want(c.t, "the removal", c.reason(c.slowUpdate(rig.Modules("archive", "remove "+name))), "")
	}
	want(c.t, "files left", rig.Files(c.apps), map[string]fs.FileInfo{})
	return reason
}

var downloadLimits = []limit{
	{name: "download-max-size", value: 32 << 20, refusal: "download-max-size",
		arrange: func(c *capped) { c.Agent.Set("download-max-size", "32MiB") },
		try: func(c *capped, n int) string {
			content := letters(n) // whose length is not told, so the agent has to count
			return c.fetch(content, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, content) })
		}},
	{name: "redirects", value: 10, refusal: "10 redirects", try: func(c *capped, n int) string {
		return c.fetch("file", func(w http.ResponseWriter, r *http.Request) {
			if hops, _ := strconv.Atoi(r.URL.Path[1:]); hops < n {
				http.Redirect(w, r, fmt.Sprint("/", hops+1), http.StatusFound)
			} else {
				fmt.Fprint(w, "file")
			}
		})
	}},
	{name: "header of an answer", value: 64 << 10, far: 40 << 20, refusal: "64 KiB", try: func(c *capped, n int) string {
		const frame = "HTTP/1.1 200 OK\r\nContent-Length: 4\r\nX: %s\r\n\r\n"
		return c.fetch("file", func(w http.ResponseWriter, _ *http.Request) {
			if conn, _, err := w.(http.Hijacker).Hijack(); err == nil {
				fmt.Fprintf(conn, frame+"file", letters(n-len(frame)+len("%s")))
				conn.Close()
			}
		})
	}},
}

func (c *capped) fetch(content string, handler http.HandlerFunc) string {
	r := c.Download(c.id(), rig.NewWeb(c.t, handler).URL+"/0", nil)
	if c.reason(r) == "" {
		wantHandedOver(c.t, r, c.plugin, content)
	}
	return r.Reason
}
