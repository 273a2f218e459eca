package opkg

import (
	"context"
	"slices"
	"strings"

	"sm-agent/internal/proc"
	"sm-agent/plugins"
	"sm-agent/plugins/internal/control"
)

// scriptVariable is in the environment of each maintainer script.
const scriptVariable = "PKG_ROOT"

func (p *plugin) script(pkg, name string) control.Script {
	return control.Script{Prefix: p.databasePath("info_dir", "info") + "/" + pkg, Name: name}
}

// change runs a command that may run maintainer scripts. A script that hangs, or a removal
// script of one of the named packages that fails, is kept from doing so again.
func (p *plugin) change(ctx context.Context, call plugins.Call, args ...string) error {
	output, hung, err := p.run(ctx, call, proc.Command{Args: args, Log: call.Log})
	if err == nil {
		return nil
	}
	for _, f := range failedScripts(output) {
		named := slices.Contains(args, f.Package) || control.HasChange(call.Changes, f.Package)
		switch {
		case f.Name == "preinst": // it belongs to a version that is not installed
			hung = hung && !f.Killed
		case hung && f.Killed:
			hung, err = false, p.script(f.Package, f.Name).Replace(true, err)
		case named && !f.Killed && strings.HasSuffix(f.Name, "rm"):
			err = p.script(f.Package, f.Name).Replace(false, err)
		}
	}
	return err
}

// failedScripts finds each script that opkg reports as failed, once. Its words depend on its version and on the root:
//
//	pkg_run_script: package "app" prerm script returned status 1.
//	opkg_remove_pkg: not removing package "app", prerm script failed
//	app.postinst returned -1, marking as unpacked only
func failedScripts(output string) (scripts []control.FailedScript) {
	previous := ""
	for line := range strings.Lines(output) {
		f := control.FailedScript{Killed: control.ContainsAny(line, "status -1", "returned -1") || strings.Contains(previous, "killed by signal")}
		_, rest, _ := strings.Cut(line, `package "`)
		f.Package, _, _ = strings.Cut(rest, `"`)
		for _, name := range []string{"preinst", "postinst", "prerm", "postrm"} {
			if strings.Contains(line, " "+name+" script ") {
				f.Name = name
			}
		}
		if before, _, found := strings.Cut(line, ".postinst returned "); found {
			f.Package, f.Name = before[strings.LastIndexByte(before, ' ')+1:], "postinst"
		}
		_, valid := exactName(f.Package)
		if valid && f.Name != "" && !slices.ContainsFunc(scripts, func(seen control.FailedScript) bool { return seen.Package == f.Package && seen.Name == f.Name }) {
			scripts = append(scripts, f)
		}
		previous = line
	}
	return scripts
}

// unfinished returns a test of whether opkg has begun to install a package, and has not got to the end.
func (p *plugin) unfinished() func(*control.Package) bool {
	configures := p.runsScripts()
	return func(pkg *control.Package) bool {
		return pkg != nil && pkg.State != "installed" && (configures || pkg.State != "unpacked")
	}
}

// repair configures what an interrupted run has unpacked, but for the packages that the operation is about to change.
func (p *plugin) repair(ctx context.Context, call plugins.Call, installed map[string]*control.Package) (err error) {
	var names []string
	for name, pkg := range installed {
		if pkg.State == "unpacked" {
			names = append(names, name)
		}
	}
	unpacked := len(names)
	names = slices.DeleteFunc(names, func(name string) bool { return control.HasChange(call.Changes, name) })
	// If some are left out, the order of the others is not known. Any install configures them too.
	if len(names) == 0 || len(names) < unpacked {
		return nil
	}
	ctx, cancel := control.RepairContext(ctx)
	defer cancel()
	return p.change(ctx, call, "configure")
}
