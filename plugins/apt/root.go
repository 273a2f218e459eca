package apt

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

const (
	// chrootlessMarker is a file in another root that lets its maintainer scripts run outside it.
	chrootlessMarker = "/etc/sm-agent/chrootless"
	// blankConfig stops apt from reading any other configuration. The root's own
	// is left out too, since apt would run its hooks on the host.
	blankConfig     = "Dir::Etc::main \"/dev/null\";\nDir::Etc::parts \"/dev/null\";\n"
	blankConfigPath = "/var/lib/apt/sm-agent.conf"
)

// confine keeps apt and dpkg to another root.
func (s *system) confine() error {
	if os.Geteuid() == 0 {
		if file := hookFile("/etc/dpkg"); file != "" {
			return fmt.Errorf("cannot work on another root: dpkg would run the hook in %s on this system", file)
		}
	}
	if err := createLayout(s.root); err != nil {
		return fmt.Errorf("set up the package root: %w", err)
	}
	s.env = append(s.env, "APT_CONFIG="+s.root+blankConfigPath)
	s.aptOptions = append(s.aptOptions,
		"-o", "Dir="+s.root, "-o", "Dir::State::status="+s.root+adminDir+"/status",
		"-o", "APT::Sandbox::User=root", // the host's _apt is not a user of that root
		"-o", "DPkg::Inhibit-Shutdown=false")

	// dpkg always reads the host's dpkg.cfg, so undo what that can say.
	s.dpkgOptions = append([]string{
		"--root=" + s.root, "--log=" + s.root + "/var/log/dpkg.log", "--path-include=*",
		"--refuse-all", "--force-downgrade,not-root,bad-path",
	}, s.dpkgOptions...)
	if _, err := os.Stat(s.root + chrootlessMarker); err == nil {
		s.dpkgOptions = append(s.dpkgOptions, "--force-script-chrootless")
	}
	return nil
}

// createLayout creates the files and directories that apt and dpkg expect to find in a root.
func createLayout(root string) error {
	for _, dir := range []string{
		"/etc/apt/preferences.d", "/etc/apt/sources.list.d", "/var/cache/apt/archives/partial",
		"/var/lib/apt/lists/partial", "/var/log/apt", adminDir + "/info", adminDir + "/updates",
	} {
		if err := os.MkdirAll(root+dir, 0o755); err != nil {
			return err
		}
	}
	if old, _ := os.ReadFile(root + blankConfigPath); string(old) == blankConfig {
		return nil
	}
	return os.WriteFile(root+blankConfigPath, []byte(blankConfig), 0o644)
}

// hookFile returns a file of dpkg's configuration in dir that sets a hook, or
// "". No option can disable a hook.
func hookFile(dir string) string {
	parts, _ := filepath.Glob(dir + "/dpkg.cfg.d/*") // the pattern is valid
	for _, file := range append(parts, dir+"/dpkg.cfg") {
		content, _ := os.ReadFile(file) // what cannot be read, dpkg does not read
		for line := range strings.Lines(string(content)) {
			for _, hook := range []string{"pre-invoke", "post-invoke", "status-logger"} {
				if strings.HasPrefix(line, hook) {
					return file
				}
			}
		}
	}
	return ""
}
