package blackbox

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"sm-agent/test/rig"
)

// stick is a folder of files for an offline update.
type stick struct {
	t   *testing.T
	dir string
}

func newStick(t *testing.T) stick { return stick{t, rig.Dir(t) + "/USB #1 100%"} }

// add writes a version of the application, and returns its path.
func (s stick) add(name, version string) string {
	rig.WriteFile(s.t, s.dir+"/"+name, appArchive(s.t, version), 0o444)
	return s.dir + "/" + name
}

// request writes an update to the modules, each of which is given by its further fields.
func (s stick) request(modules ...string) string {
	for i, fields := range modules {
		modules[i] = `{"action":"install",` + fields + "}"
	}
	rig.WriteFile(s.t, s.dir+"/update.json", `{"updateList":[{"type":"archive","modules":[`+strings.Join(modules, ",")+"]}]}", 0o444)
	return s.dir + "/update.json"
}

func appFrom(version, path string) string {
	return fmt.Sprintf(`"name":"app","version":%q,"url":%q`, version, path)
}

func TestApplyFindsTheNeighboursOfItsFile(t *testing.T) {
	t.Parallel()
	for _, service := range []bool{false, true} {
		t.Run(fmt.Sprint("service ", service), func(t *testing.T) {
			d, s := newAppDevice(t), newStick(t)
			if service {
				d.Agent.Serve()
			}
			s.add("a b", "wrong") // what "a%20b" would be as part of a URL
			for i, c := range [][2]string{
				{"app.tar.gz", "app.tar.gz"}, {"my app #2 50%?.tgz", "./my app #2 50%?.tgz"}, {"a%20b", "a%20b"}, {"c d", "c%20d"},
				{"app_1:2.tgz", "app_1:2.tgz"}, {"files/app", `files\app`}, {"../beside", "../beside"}, {"whole", s.dir + "/whole"},
			} {
				version := fmt.Sprint(i)
				s.add(c[0], version)
				wantExit(t, d.Agent.Run("apply", s.request(appFrom(version, c[1]))), 0)
				want(t, "what "+c[1]+" has installed", rig.ReadFile(t, d.dir+"/app/current/bin/run"), version)
			}
			wantExit(t, d.Agent.Run("apply", s.request(appFrom("9", "absent.tgz"))), 1, s.dir+"/absent.tgz", "no such file")
			wantExit(t, d.Agent.Run("apply", s.request(appFrom("9", "files"))), 2, "not a plain file")
			wantExit(t, d.Agent.Run("apply", s.request(appFrom("9", "ftp://host/app"))), 2, "update.json", "must start with http")

			// The request's own path may be relative, and lead through a link. Standard input has the working directory.
			rig.Check(t, os.Symlink(s.dir, d.Agent.Dir+"/media"))
			s.request(appFrom("6", "../beside"))
			wantExit(t, d.Agent.Run("apply", "media/update.json"), 0)
			wantExit(t, d.Agent.RunWithInput(rig.ReadFile(t, s.request(appFrom("0", "media/app.tar.gz"))), "apply", "-"), 0)
			d.wantWhole("0", "6")
		})
	}
}

func TestApplyFromAReadOnlyMediumWithSignatures(t *testing.T) {
	d, s, signer := newAppDevice(t), newStick(t), rig.NewSigner(t)
	d.Agent.Set("trust-keys", signer.PublicKeyFile)
	d.Agent.Set("require-signature", "yes")
	signer.Sign(s.add("app #1.tgz", "1"))
	s.add("app #2.tgz", "2")
	rig.WriteFile(t, s.dir+"/signatures/2 %.sig", signer.Signature(appArchive(t, "2")), 0o444)
	unshare, err := exec.LookPath("unshare")
	rig.Check(t, err)
	d.Agent.Program = []string{unshare, "-rm", "sh", "-ec", `mount --bind "$0" "$0"; mount -o remount,bind,ro "$0"; exec "$@"`, s.dir, rig.Binary(t)}

	wantExit(t, d.Agent.Run("apply", s.request(appFrom("1", "app #1.tgz"))), 0)
	wantExit(t, d.Agent.Run("apply", s.request(appFrom("2", "app #2.tgz"))), 1, "signature", "no such file")
	wantExit(t, d.Agent.Run("apply", s.request(appFrom("2", "app #2.tgz")+`,"signature":"app #1.tgz.minisig"`)), 1, "signature")
	d.wantWhole("1")
	wantExit(t, d.Agent.Run("apply", s.request(appFrom("2", "app #2.tgz")+`,"signature":"signatures/2 %.sig"`)), 0)
	inline := fmt.Sprintf(`,"signature":%q`, signer.Signature(appArchive(t, "1")))
	wantExit(t, d.Agent.Run("apply", s.request(appFrom("1", "app #1.tgz")+inline)), 0)
	d.wantWhole("1", "2")
}

func TestApplyWhenTheStickIsPulledOutBeforeTheWindow(t *testing.T) {
	c, s, signer := newClocked(t), newStick(t), rig.NewSigner(t)
	apps := c.Agent.Dir + "/apps"
	c.Agent.Set("archive-dir", apps)
	c.Agent.Set("trust-keys", signer.PublicKeyFile)
	s.add("plain.tgz", "1")
	signer.Sign(s.add("signed.tgz", "2"))
	c.Start()
	// The second one waits behind the first.
	for i, module := range []string{appFrom("1", "plain.tgz"), `"name":"other","version":"2","url":"signed.tgz","signature":"signed.tgz.minisig"`} {
		wantExit(t, c.Agent.Run("apply", "--detach", s.request(module)), 0)
		rig.Until(t, "the update to wait", func() bool { return strings.Count(c.Agent.Run("status", "--json").Stdout, `"state":"waiting"`) == i+1 })
	}
	rig.Check(t, os.RemoveAll(s.dir))
	c.Agent.Kill()
	c.Agent.SetBootID("second-boot")
	c.Start()
	c.step("2027-03-26T23:00:00Z")
	c.Agent.WaitForgotten()
	wantText(t, "the list", c.List().List.String(), "archive: app=1, other=2;")
}

func TestOnlyTheCommandLineMayNamePaths(t *testing.T) {
	d, s := newAppDevice(t), newStick(t)
	path := s.add("app.tgz", "1")
	rig.Check(t, os.Symlink(path, d.Agent.Dir+"/app.tgz"))
	d.Start()
	for id, location := range []string{"app.tgz", path, "file://" + d.Agent.Dir + "/app.tgz"} {
		wantFailure(t, d.Update(id+1, fromURL("archive", "app=1", location)), "url")
	}
	d.wantWhole()
}
