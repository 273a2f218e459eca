package cli

import (
	"fmt"
	"math"
	"slices"

	"sm-agent/agent/settings"
	"sm-agent/internal/text"
)

// command is one verb of the command line.
type command struct {
	name, usage, summary string
	minWords, maxWords   int
	options              []option
	// tolerant commands run even if a flag is wrong.
	tolerant bool
	service  bool
	run      func(*invocation) error
}

type option struct {
	name, value, help string
}

func (c command) takes(name string) bool {
	return slices.ContainsFunc(c.options, func(o option) bool { return o.name == name })
}

func (in *invocation) commands() []command {
	typ := option{"type", "TYPE", "the software type, if not the default"}
	detach := option{"detach", "", "leave it to the service, and print the operation's number"}
	critical := option{"critical", "", "go ahead of waiting updates, and ignore the install window"}
	all := []command{
		{name: "run", summary: "run the service", service: true, tolerant: true, run: (*invocation).serve},
		{name: "list", summary: "show the installed software", run: (*invocation).list},
		{
			name: "install", usage: "NAME[=VERSION]...", summary: "install software",
			maxWords: math.MaxInt, run: (*invocation).install,
			options: []option{
				typ, {"url", "URL", "download the module from here"}, {"file", "PATH", "install this file; a .deb or .ipk needs no NAME"},
				{"sha256", "HEX", "the file's checksum"}, {"signature", "URL|PATH", "its minisign signature"}, critical, detach,
			},
		},
		{
			name: "remove", usage: "NAME[=VERSION]...", summary: "remove software",
			minWords: 1, maxWords: math.MaxInt, run: (*invocation).remove, options: []option{typ, critical, detach},
		},
		{
			name: "apply", usage: "FILE", summary: "run an update or sync request from a JSON file (- is standard input)",
			minWords: 1, maxWords: 1, run: (*invocation).apply,
			options: []option{
				{"dry-run", "", "for a sync: only show the plan"}, {"prune", "", "for a sync: remove what it does not list"}, critical, detach,
			},
		},
		{
			name: "restart", summary: "have the service restart the device", run: (*invocation).restart,
			options: []option{{"critical", "", "go ahead of waiting updates"}},
		},
		{
			name: "status", usage: "[NUMBER]", summary: "show what the service is doing, or one operation",
			maxWords: 1, run: (*invocation).status, options: []option{{"follow", "", "wait for that operation's result"}},
		},
		{
			name: "events", summary: "show what has happened", run: (*invocation).events,
			options: []option{{"follow", "", "keep showing new events"}, {"after", "NUMBER", "start after this event"}},
		},
		{
			name: "cancel", usage: "NUMBER", summary: "end an operation that has not begun to install",
			minWords: 1, maxWords: 1, run: (*invocation).cancel,
		},
		{
			name: "download", usage: "STEP NUMBER", summary: "size, start, pause, resume or cancel a download; size takes a URL too",
			minWords: 2, maxWords: 2, run: (*invocation).download,
		},
		{
			name: "hold", usage: "[NAME]", summary: "delay installs and restarts until a release", maxWords: 1, run: (*invocation).hold,
			options: []option{{"ttl", "TIME", "end the hold by itself after this time, such as 90s or 2h"}},
		},
		{name: "release", usage: "[NAME|NUMBER]", summary: "end a hold, or let an operation go on", maxWords: 1, run: (*invocation).release},
		{name: "check", summary: "connect and look for work now", run: (*invocation).check},
		{
			name: "flush", summary: "send pending results now", run: (*invocation).flush,
			options: []option{{"timeout", "SECONDS", "how long to wait (default 10)"}},
		},
		{
			name: "report-failure", usage: "NAME", summary: "tell the fleet that installed software has failed",
			minWords: 1, maxWords: 1, run: (*invocation).reportFailure,
			options: []option{{"type", "TYPE", "its software type"}, {"message", "TEXT", "what went wrong"}},
		},
		{name: "settings", usage: "[KEY]", summary: "show the settings, and where each comes from", maxWords: 1, run: (*invocation).showSettings},
		{
			name: "set", usage: "KEY=VALUE...", summary: "change and save settings of the service",
			minWords: 1, maxWords: math.MaxInt, run: (*invocation).set,
		},
		{name: "unset", usage: "KEY...", summary: "drop saved settings", minWords: 1, maxWords: math.MaxInt, run: (*invocation).unset},
		{name: "doctor", summary: "check the set-up, and say how to fix it", tolerant: true, run: (*invocation).doctor},
		{name: "version", summary: "print the version", tolerant: true, run: (*invocation).version},
	}
	for _, c := range in.Commands {
		all = append(all, extraCommand(c))
	}
	return all
}

func (in *invocation) findCommand(name string) (command, error) {
	var names []string
	for _, c := range in.commands() {
		if names = append(names, c.name); c.name == name {
			return c, nil
		}
	}
	return command{}, usagef("unknown command %s; the nearest is %q", text.Quote(name), text.Nearest(name, names))
}

// help serves a command line that has the word help, or no word.
func (in *invocation) help(word string) error {
	switch topic := in.shift(); {
	case in.has("version"):
		return in.version()
	case topic == "settings":
		printSettingsHelp()
	case topic != "":
		c, err := in.findCommand(topic)
		if err != nil {
			return err
		}
		c.printHelp()
	case word == "" && !in.has("help"):
		return usagef("a command is needed; see sm-agent --help")
	default:
		in.printOverview()
	}
	return nil
}

func (in *invocation) printOverview() {
	fmt.Print("sm-agent installs, removes and lists the software of this device.\n\nUsage: sm-agent COMMAND [OPTION]...\n\nCommands:\n")
	for _, c := range in.commands() {
		fmt.Printf("  %-27s %s\n", c.name+" "+c.usage, c.summary)
	}
	fmt.Print(`
Examples:
  sm-agent install nano jq=1.6-2.1
  sm-agent list --json
  sm-agent run --broker tcp://127.0.0.1:1883 --state-dir /data/sm-agent

Each command takes --json, and any setting as an option. See "sm-agent help COMMAND"
and "sm-agent help settings".
Exit status: 0 success, 1 a failed operation, 2 wrong usage or settings.
`)
}

func (c command) printHelp() {
	fmt.Printf("sm-agent %s: %s\n\nUsage: sm-agent %s [OPTION]... %s\n\nOptions:\n", c.name, c.summary, c.name, c.usage)
	for _, o := range append(c.options, option{"json", "", "print JSON"}) {
		fmt.Printf("  --%-20s %s\n", o.name+" "+o.value, o.help)
	}
	if c.service {
		fmt.Println()
		printSettingsHelp()
	} else {
		fmt.Printf("  --%-20s %s\n", "KEY VALUE", `any setting; see "sm-agent help settings"`)
	}
}

func printSettingsHelp() {
	fmt.Print(`Each setting is an option (--state-dir DIR), a variable (SM_AGENT_STATE_DIR) and a
line in the file (state-dir = DIR), in that order of precedence. A value that
"sm-agent set" has saved comes before the file.

`)
	for _, e := range new(settings.Settings).Entries() {
		if e.Default != "" {
			e.Help += " (default " + e.Default + ")"
		}
		fmt.Printf("  --%-24s %s\n", e.Key, e.Help)
	}
}
