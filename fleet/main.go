// Command sm-fleet is the server for staged rollouts.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"syscall"
)

// version is set by the build.
var version = "0.0.0-dev"

type command struct {
	name, argument, summary string
	// define adds the command's flags, and returns what runs it.
	define func(*flag.FlagSet) action
}

type action func(ctx context.Context, argument string, out io.Writer) error

var commands = []command{
	{"serve", "", "Serve devices, the pages and the API", serve},
	{"backup", "FILE", "Copy the database and the artifacts to a new file, also while serving", takeBackup},
	{"restore", "FILE", "Fill an empty database from a backup", restore},
	{"reset-password", "NAME", "Give a user a one-time password, and revoke its sessions and API tokens", resetPassword},
	{"version", "", "Print the version", printVersion},
}

// usageError is a mistake on the command line, or in a variable.
type usageError struct{ error }

func misuse(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT)
	context.AfterFunc(ctx, stop) // a second signal kills
	os.Exit(run(ctx, os.Args[1:], os.Stdout, os.Stderr))
}

// run returns the exit status: 1 for a failure, and 2 for wrong usage.
func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	if len(args) == 0 {
		usage(stderr)
		return 2
	}
	name, args := args[0], args[1:]
	switch name {
	case "help", "-h", "-help", "--help":
		if len(args) == 0 {
			usage(stdout)
			return 0
		}
		name, args = args[0], []string{"--help"}
	case "--version":
		name = "version"
	}
	i := slices.IndexFunc(commands, func(c command) bool { return c.name == name })
	if i < 0 {
		fmt.Fprintf(stderr, "sm-fleet: %q is not a command\n\n", name)
		usage(stderr)
		return 2
	}
	err := commands[i].run(ctx, args, stdout)
	if _, wrong := errors.AsType[usageError](err); wrong {
		fmt.Fprintf(stderr, "sm-fleet: %v\nSee sm-fleet %s --help.\n", err, name)
		return 2
	} else if err != nil {
		fmt.Fprintln(stderr, "sm-fleet:", err)
		return 1
	}
	return 0
}

func usage(w io.Writer) {
	fmt.Fprint(w, "sm-fleet rolls software out to devices in stages.\n\nUsage: sm-fleet COMMAND [FLAGS]\n\n")
	for _, c := range commands {
		fmt.Fprintf(w, "  %-21s%s\n", c.name+" "+c.argument, c.summary)
	}
	fmt.Fprint(w, "\nTo begin: sm-fleet serve --listen 127.0.0.1:8080 --data-dir fleet-data\n")
	fmt.Fprint(w, "sm-fleet COMMAND --help lists a command's flags.\n")
}

func printVersion(*flag.FlagSet) action {
	return func(_ context.Context, _ string, out io.Writer) error {
		_, err := fmt.Fprintln(out, "sm-fleet", version)
		return err
	}
}
