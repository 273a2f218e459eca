package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math"
	"os"
	"time"

	"sm-agent/fleet/internal/backup"
	"sm-agent/fleet/internal/core"
	"sm-agent/fleet/internal/server"
	"sm-agent/internal/durable"
)

// withFleet works on a fleet that exists, so that a misspelt setting is not taken for an empty one.
func withFleet(ctx context.Context, c *server.Config, work func(*core.Fleet) error) error {
	if err := checkData(c); err != nil {
		return err
	} else if _, err := os.Stat(c.SQLiteFile()); err != nil && c.Database == "" {
		return fmt.Errorf("%w; give the server's --data-dir or --database", err)
	}
	fleet, err := server.OpenFleet(ctx, *c)
	if err != nil {
		return err
	}
	defer fleet.DB.Close()
	if users, err := fleet.DB.Int(ctx, "SELECT count(*) FROM users"); err != nil {
		return err
	} else if users == 0 {
		return errors.New("no server has run on this database")
	}
	return work(fleet)
}

// withLockedFleet works on a fleet that may be new, and keeps a server off its SQLite database meanwhile.
func withLockedFleet(ctx context.Context, c server.Config, work func(*core.Fleet) error) error {
	release, err := server.Lock(c)
	if err != nil {
		return err
	}
	defer release()
	fleet, err := server.OpenFleet(ctx, c)
	if err != nil {
		return err
	}
	defer fleet.DB.Close()
	return work(fleet)
}

func resetPassword(flags *flag.FlagSet) action {
	c := dataFlags(flags)
	return func(ctx context.Context, name string, out io.Writer) error {
		return withFleet(ctx, c, func(fleet *core.Fleet) error {
			password, err := fleet.Rescue(ctx, name)
			if err == nil {
				printLogin(out, core.LoginName(name), password.Secret)
			}
			return err
		})
	}
}

func takeBackup(flags *flag.FlagSet) action {
	c := dataFlags(flags)
	return func(ctx context.Context, path string, out io.Writer) error {
		if _, err := os.Lstat(path); err == nil {
			return fmt.Errorf("%s exists already", path)
		}
		return withFleet(ctx, c, func(fleet *core.Fleet) error {
			var m backup.Manifest
			err := durable.WriteFile(path, 0o600, func(w io.Writer) (err error) {
				m, err = backup.Write(ctx, fleet, w)
				return err
			})
			if err == nil {
				fmt.Fprintf(out, "Wrote %s to %s\n", contents(m), path)
			}
			return err
		})
	}
}

func contents(m backup.Manifest) string {
	return fmt.Sprintf("%d units, %d campaigns and %d artifacts", m.Rows["units"], m.Rows["campaigns"], len(m.Artifacts))
}

func restore(flags *flag.FlagSet) action {
	c := dataFlags(flags)
	skip := flags.Int64("skip-ids", backup.DefaultSkip, "Leave out `N` ids that may have been used since the backup, and more for its age")
	return func(ctx context.Context, path string, out io.Writer) error {
		if err := checkData(c); err != nil {
			return err
		} else if *skip < 0 || *skip > 1e12 {
			return misuse("--skip-ids must be from 0 to 1000000000000")
		}
		file, info, err := durable.OpenRegular(path)
		if err != nil {
			return err
		}
		defer file.Close()
		b, err := backup.Open(file, info.Size())
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		return withLockedFleet(ctx, *c, func(fleet *core.Fleet) error { return restoreInto(ctx, fleet, b, *skip, out) })
	}
}

func restoreInto(ctx context.Context, fleet *core.Fleet, b *backup.File, skip int64, out io.Writer) error {
	next, err := b.Restore(ctx, fleet, skip)
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "Restored %s, as of %s. Action ids go on from %d.\n", contents(b.Manifest), b.Taken.Format(time.RFC3339), next)
	if next > math.MaxInt32 {
		fmt.Fprintln(out, "SWUpdate cannot take an id as large as that; sm-agent can.")
	}
	return nil
}
