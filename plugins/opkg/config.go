package opkg

import (
	"context"
	"os"
	"path/filepath"
	"strings"

	"sm-agent/internal/proc"
	"sm-agent/plugins/internal/control"
)

// option returns the value of an option in opkg's configuration, or "".
func (p *plugin) option(name string) string {
	files, _ := filepath.Glob(p.root + "/etc/opkg/*.conf") // none if the root reads as a bad pattern
	for _, file := range append([]string{p.root + "/etc/opkg.conf"}, files...) {
		content, _ := os.ReadFile(file) // what cannot be read, opkg does not read
		for line := range strings.Lines(string(content)) {
			if words := strings.Fields(line); len(words) > 2 && words[0] == "option" && words[1] == name {
				return strings.Trim(words[2], `"`)
			}
		}
	}
	return ""
}

// databasePath returns the path of "info" or "status", whose default depends on how opkg was built.
func (p *plugin) databasePath(option, name string) string {
	if path := p.option(option); path != "" {
		return p.root + path
	}
	if _, err := os.Stat(p.root + "/var/lib/opkg/" + name); err == nil {
		return p.root + "/var/lib/opkg/" + name
	}
	return p.root + "/usr/lib/opkg/" + name
}

// runsScripts reports whether opkg configures packages. It leaves that of another root to its first boot.
func (p *plugin) runsScripts() bool { return p.root == "" || p.option("force_postinstall") == "1" }

// sources is a fingerprint of all that decides which lists opkg fetches and trusts.
func (p *plugin) sources() string {
	return control.Fingerprint(p.root, "/etc/opkg.conf", "/etc/opkg", "/etc/opkg/keys", "/etc/opkg/gpg")
}

// variant is what the usage text of an opkg shows.
type variant struct {
	// yocto is not set for OpenWrt's opkg, which cannot choose a version from a feed.
	yocto bool
	// cacheOption names the directory for downloads, if there is such an option.
	cacheOption string
}

func findVariant(ctx context.Context) (v variant) {
	// Without a command, opkg prints its usage and fails.
	_ = proc.Run(ctx, proc.Command{Path: "opkg", ReadOnly: true, Line: func(line []byte) error {
		switch option, _, _ := strings.Cut(strings.TrimSpace(string(line)), " "); {
		case strings.HasPrefix(option, "--no-install-recommends"):
			v.yocto = true
		case option == "--cache-dir", option == "--cache":
			v.cacheOption = option
		}
		return nil
	}})
	return v
}
