package cli

import (
	"slices"
	"strconv"
	"strings"

	"sm-agent/internal/text"
)

// arguments is a parsed command line. Options may come before, between or after the words.
type arguments struct {
	words   []string
	options map[string]string
}

// switches are the options that take no value.
var switches = [...]string{"json", "help", "version", "dry-run", "prune", "detach", "follow", "critical"}

func parseArguments(args []string) (arguments, error) {
	a := arguments{options: map[string]string{}}
	for i := 0; i < len(args); i++ {
		arg := args[i]
		if arg == "--" {
			a.words = append(a.words, args[i+1:]...)
			break
		}
		if len(arg) < 2 || arg[0] != '-' {
			a.words = append(a.words, arg)
			continue
		}
		name, value, hasValue := strings.Cut(strings.TrimLeft(arg, "-"), "=")
		if name == "h" {
			name = "help"
		}
		isSwitch := slices.Contains(switches[:], name)
		switch {
		case isSwitch && hasValue:
			on, err := strconv.ParseBool(value)
			if err != nil {
				return a, usagef("--%s takes no value", name)
			}
			value = strconv.FormatBool(on)
		case isSwitch:
			value = "true"
		case hasValue:
		case i+1 < len(args) && !strings.HasPrefix(args[i+1], "--"):
			i++
			value = args[i]
		default:
			return a, usagef("%s is not an option, or lacks its value; see sm-agent --help", text.Quote(arg))
		}
		a.options[name] = value
	}
	return a, nil
}

// has reports whether a switch is on.
func (a *arguments) has(name string) bool { return a.options[name] == "true" }

// shift takes the first word, or returns "".
func (a *arguments) shift() string {
	if len(a.words) == 0 {
		return ""
	}
	first := a.words[0]
	a.words = a.words[1:]
	return first
}
