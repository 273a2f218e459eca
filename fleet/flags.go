package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/netip"
	"os"
	"strings"

	"github.com/dustin/go-humanize"

	"sm-agent/fleet/internal/server"
)

func (c command) run(ctx context.Context, args []string, out io.Writer) error {
	flags := flag.NewFlagSet(c.name, flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	do := c.define(flags)
	words, err := parse(flags, args)
	switch {
	case errors.Is(err, flag.ErrHelp):
		c.help(flags, out)
		return nil
	case err != nil:
		return usageError{err}
	case c.argument == "" && len(words) > 0:
		return misuse("%s takes no argument, and was given %q", c.name, words[0])
	case c.argument != "" && len(words) != 1:
		return misuse("%s takes one %s", c.name, c.argument)
	}
	return do(ctx, strings.Join(words, ""), out)
}

// parse takes flags before and after the arguments, which it returns. A flag that is not given is taken from its variable.
func parse(flags *flag.FlagSet, args []string) (words []string, err error) {
	for err = flags.Parse(args); err == nil && flags.NArg() > 0; err = flags.Parse(flags.Args()[1:]) {
		words = append(words, flags.Arg(0))
	}
	given := map[string]bool{}
	flags.Visit(func(f *flag.Flag) { given[f.Name] = true })
	flags.VisitAll(func(f *flag.Flag) {
		variable := "SM_FLEET_" + strings.ToUpper(strings.ReplaceAll(f.Name, "-", "_"))
		if value := strings.TrimSpace(os.Getenv(variable)); err == nil && value != "" && !given[f.Name] {
			if err = f.Value.Set(value); err != nil {
				err = fmt.Errorf("invalid value %q for %s: %w", value, variable, err)
			}
		}
	})
	return words, err
}

func (c command) help(flags *flag.FlagSet, w io.Writer) {
	var list strings.Builder
	flags.VisitAll(func(f *flag.Flag) {
		value, usage := flag.UnquoteUsage(f)
		if f.DefValue != "" {
			usage += " (default " + f.DefValue + ")"
		}
		fmt.Fprintf(&list, "  --%s %s\n        %s\n", f.Name, value, usage)
	})
	if list.Len() == 0 {
		fmt.Fprintf(w, "Usage: sm-fleet %s\n\n%s.\n", c.name, c.summary)
		return
	}
	fmt.Fprintf(w, "Usage: sm-fleet %s\n\n%s.\n\n%s\nEach flag is also a variable, such as SM_FLEET_DATA_DIR. The flag wins.\n",
		strings.TrimSpace(c.name+" [FLAGS] "+c.argument), c.summary, &list)
}

// dataFlags are those that say where the fleet is kept.
func dataFlags(flags *flag.FlagSet) *server.Config {
	c := server.Defaults()
	c.Version = version
	flags.StringVar(&c.DataDir, "data-dir", "/var/lib/sm-fleet", "The `DIR` for the SQLite database, the artifacts, and uploads on their way")
	flags.StringVar(&c.Database, "database", "", "A postgres://USER:PASSWORD@HOST/NAME `URL`, in place of SQLite")
	flags.StringVar(&c.Artifacts, "artifacts", "", "The `PLACE` for artifacts: a directory, or s3://BUCKET/PREFIX?endpoint=URL&region=NAME")
	return &c
}

// checkData is apart from the flags, whose errors would quote a password.
func checkData(c *server.Config) error {
	if scheme, _, isURL := strings.Cut(c.Database, "://"); c.Database != "" && (!isURL || scheme != "postgres" && scheme != "postgresql") {
		return misuse("--database must be postgres://USER:PASSWORD@HOST/NAME; leave it out for SQLite")
	} else if strings.Contains(c.Artifacts, "://") && !strings.HasPrefix(c.Artifacts, "s3://") {
		return misuse("--artifacts must be a directory, or s3://BUCKET/PREFIX")
	} else if c.DataDir == "" {
		return misuse("--data-dir is empty")
	}
	return nil
}

// size is a flag in bytes.
type size int64

func (s *size) String() string { return humanize.IBytes(uint64(*s)) }

func (s *size) Set(text string) error {
	n, err := humanize.ParseBytes(text)
	if err != nil || int64(n) <= 0 || strings.Contains(text, ",") { // 1,5G would be read as 15G
		return errors.New("give a size above 0, such as 500MB or 8GiB")
	}
	*s = size(n)
	return nil
}

// networks is a flag with addresses and networks.
type networks []netip.Prefix

func (n *networks) String() string { return strings.Trim(fmt.Sprint(*n), "[]") }

func (n *networks) Set(text string) error {
	for _, word := range strings.Fields(strings.ReplaceAll(text, ",", " ")) {
		network, err := netip.ParsePrefix(word)
		if address, alone := netip.ParseAddr(word); alone == nil {
			network = netip.PrefixFrom(address, address.BitLen())
		} else if err != nil {
			return fmt.Errorf("%q is neither an address nor a network such as 10.0.0.0/8", word)
		}
		*n = append(*n, network)
	}
	return nil
}
