// Command sm-fleet is the server for staged rollouts.
package main

import (
	"context"
	"flag"
	"fmt"
	"net"
	"os"
	"os/signal"
	"syscall"

	"sm-agent/fleet/internal/server"
)

// version is set by the build.
var version = "0.0.0-dev"

func main() {
	if len(os.Args) < 2 || os.Args[1] != "serve" {
		fmt.Fprintln(os.Stderr, "usage: sm-fleet serve --listen ADDR --data-dir DIR")
		os.Exit(2)
	}
	if err := serve(os.Args[2:]); err != nil {
		fmt.Fprintln(os.Stderr, "sm-fleet:", err)
		os.Exit(1)
	}
}

func serve(args []string) error {
	c := server.Defaults()
	c.Version = version
	flags := flag.NewFlagSet("serve", flag.ExitOnError)
	address := flags.String("listen", "127.0.0.1:8080", "the address to serve on")
	flags.StringVar(&c.DataDir, "data-dir", "/var/lib/sm-fleet", "where the data is kept")
	flags.StringVar(&c.Database, "database", "", "a postgres:// URL, in place of SQLite")
	flags.DurationVar(&c.PollInterval, "poll-interval", c.PollInterval, "what devices are told to sleep")
	flags.DurationVar(&c.ReviewInterval, "review-interval", c.ReviewInterval, "how often each running campaign is judged")
	_ = flags.Parse(args) // it exits

	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT)
	defer stop()
	fleet, err := server.OpenFleet(ctx, c)
	if err != nil {
		return err
	}
	defer fleet.DB.Close()
	s, err := server.New(ctx, fleet, c)
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", *address)
	if err != nil {
		return err
	}
	if password, err := fleet.FirstAdmin(ctx); err != nil {
		return err
	} else if password != "" {
		fmt.Printf("Log in as admin with the one-time password %s\n", password)
	}
	fmt.Printf("sm-fleet %s is listening on %s\n", version, listener.Addr())
	return s.Serve(ctx, listener)
}
