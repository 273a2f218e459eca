package archive

import (
	"context"
	"errors"
	"fmt"
	"io"

	"sm-agent/agent/internal/archive/unpack"
	"sm-agent/agent/settings"
	"sm-agent/internal/disk"
	"sm-agent/internal/durable"
	"sm-agent/internal/text"
)

// reservedSpace is left free for the links, and for the agent's own record.
const reservedSpace = 256 << 10

var errNoFile = errors.New("an archive needs a url: this type has no repository")

// job is the work on one application.
type job struct {
	app
	plugin   *Plugin
	settings *settings.Archive
	log      io.Writer
}

// install and remove need any earlier change to be finished.
func (j job) install(ctx context.Context, version, file string) error {
	if err := checkModule(j.name, version); err != nil {
		return err
	}
	before, err := j.links()
	dir := before.kept
	switch {
	case err != nil:
		return err
	case file == "" && j.has(before.current) && (version == "" || version == versionIn(before.current)):
		return nil
	case file == "" && !j.has(dir):
		return errNoFile
	case file == "" && version != versionIn(dir):
		return fmt.Errorf("%w, and the version that is kept is %s", errNoFile, text.Quote(versionIn(dir)))
	case file == "":
		fmt.Fprintf(j.log, "going back to the kept version %s\n", text.Quote(version))
		err = j.checkHooks(dir)
	default:
		if err = j.unpack(ctx, file); err == nil {
			dir, err = j.freeName(version, before.current), j.checkHooks(workDir)
		}
	}
	if err != nil {
		return joinErrors(err, j.cleanUp())
	}
	if err := j.try(ctx, before.current, dir); err != nil {
		return j.rollBack(ctx, err, dir)
	}
	if err := j.cleanUp(); err != nil {
		warn(j.log, fmt.Errorf("%s is installed, but an older version could not be deleted: %w", j.name, err))
	}
	return nil
}

func (j job) unpack(ctx context.Context, file string) error {
	archive, info, err := durable.OpenRegular(file)
	if err != nil {
		return err
	}
	defer archive.Close()
	if err := makeDir(j.dir); err != nil {
		return fmt.Errorf("archive-dir: %w", err)
	}
	free, err := disk.Free(j.dir)
	if err != nil {
		return err
	}
	return unpack.Into(ctx, j.path(workDir), io.NewSectionReader(archive, 0, info.Size()), unpack.Options{
		Size: j.settings.MaxSize, Space: free - reservedSpace, Reclaimer: reclaimer{j.plugin, j.dir, j.name, j.log},
		StripTop: j.settings.StripTop.Has(j.name), LinksInside: j.settings.LinksInside,
	})
}

// try makes dir current, and commits it if both commands succeed.
func (j job) try(ctx context.Context, old, dir string) error {
	if err := j.beginTrial(old, dir); err != nil {
		return err
	}
	if err := j.activate(ctx, installing, dir); err != nil {
		return err
	}
	if err := j.awaitHealth(ctx, dir); err != nil {
		return err
	}
	return j.unlink(trialLink)
}

// rollBack undoes the install of dir, and adds to the cause which version is now current.
func (j job) rollBack(ctx context.Context, cause error, dir string) error {
	rollbackErr := j.finishChange(ctx)
	outcome := "nothing is left installed"
	switch now, err := j.links(); {
	case err != nil, now.current == dir:
		outcome = "the new version is still current"
	case j.has(now.current):
		outcome = "switched back to version " + text.Quote(versionIn(now.current))
	}
	// The outcome comes before a second command's output, since reasons are cut.
	return joinErrors(fmt.Errorf("%w; %s", cause, outcome), rollbackErr)
}

func (j job) remove(ctx context.Context, version string) error {
	l, err := j.links()
	if err != nil || l.current == "" {
		return err
	}
	if have := versionIn(l.current); version != "" && version != "latest" && version != have && j.has(l.current) {
		return fmt.Errorf("version %s is installed, not %s", text.Quote(have), text.Quote(version))
	}
	if err := j.rename(currentLink, previousLink); err != nil {
		return err
	}
	if err := j.finishChange(ctx); err != nil {
		return fmt.Errorf("it is no longer installed, but %w", err)
	}
	return nil
}
