package proc

import (
	"os"
	"slices"
	"strconv"
	"strings"
)

// Environ is the agent's environment without what is meant for the agent alone:
// the service manager's channel, and its settings, which include passwords.
// It has HOME, USER and LOGNAME, as a program that sudo starts does.
func Environ() []string {
	env := slices.DeleteFunc(os.Environ(), func(entry string) bool {
		name, value, _ := strings.Cut(entry, "=")
		return name == "NOTIFY_SOCKET" || strings.HasPrefix(name, "WATCHDOG_") || strings.HasPrefix(name, "SM_AGENT_") ||
			name == "HOME" && !isHome(value)
	})
	hasHome, hasUser, hasLogname := isHome(os.Getenv("HOME")), isSet("USER"), isSet("LOGNAME")
	if hasHome && hasUser && hasLogname {
		return env
	}
	passwd, _ := os.ReadFile("/etc/passwd") // findUser has an answer without it
	user, home := findUser(string(passwd), os.Geteuid())
	if !hasHome {
		env = append(env, "HOME="+home)
	}
	if !hasUser && user != "" {
		env = append(env, "USER="+user)
	}
	if !hasLogname && user != "" {
		env = append(env, "LOGNAME="+user)
	}
	return env
}

// isHome is false for what a service inherits: systemd sets no HOME, and SysV and BusyBox init pass on the kernel's "/".
func isHome(value string) bool { return value != "" && value != "/" }

func isSet(name string) bool {
	_, set := os.LookupEnv(name)
	return set
}

// findUser returns the name and home directory of the first user with that id. An unknown user has no name, and the home "/".
// The package os/user would do this too, but it links the C library wherever cgo is on.
func findUser(passwd string, uid int) (name, home string) {
	for line := range strings.SplitSeq(passwd, "\n") {
		fields := strings.Split(line, ":")
		if len(fields) < 6 || fields[2] != strconv.Itoa(uid) || strings.HasPrefix(line, "#") || strings.Contains(line, "\x00") {
			continue
		}
		if !strings.HasPrefix(fields[5], "/") {
			return fields[0], "/"
		}
		return fields[0], fields[5]
	}
	return "", "/"
}
