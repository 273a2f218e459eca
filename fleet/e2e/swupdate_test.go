package e2e_test

import (
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"sm-agent/fleet/e2e/rig"
	"sm-agent/fleet/internal/core"
	ft "sm-agent/fleet/internal/fleettest"
)

// board is a device that runs SWUpdate. That has its sockets at fixed names in /tmp, so it gets a mount
// namespace in which /tmp is the board's directory. It has no bootloader, and its images hold one plain file.
type board struct {
	t   *testing.T
	dir string
}

func (b board) run(dir, script string) {
	b.t.Helper()
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir = dir
	_, err := rig.Run(cmd)
	ft.Check(b.t, err)
}

func newBoard(t *testing.T, url, token string) board {
	b := board{t, t.TempDir()}
	b.run(b.dir, `openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem -subj /CN=test \
		-addext keyUsage=digitalSignature -addext extendedKeyUsage=emailProtection`)
	settings := fmt.Sprintf(`globals: { public-key-file = "/tmp/cert.pem"; };
		identify: ({ name = "board"; value = "test"; });
		suricatta: { url = %q; tenant = %q; id = "board-1"; targettoken = %q; polldelay = 1; initial-report-resend-period = 1; };`,
		url, rig.Tenant, token)
	ft.Check(t, os.WriteFile(filepath.Join(b.dir, "swupdate.cfg"), []byte(settings), 0o600))
	return b
}

// boot starts SWUpdate. The options of its suricatta say how the last update has turned out.
func (b board) boot(options string) *rig.Process {
	b.t.Helper()
	cmd := exec.Command("sh", "-ec",
		`mount --bind "$0" /tmp; exec swupdate -l 4 -f /tmp/swupdate.cfg -B none -H test:1 -u "$1"`, b.dir, options)
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: syscall.CLONE_NEWUSER, Unshareflags: syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	p, err := rig.Start(cmd, filepath.Join(b.t.TempDir(), "swupdate.log"))
	ft.Check(b.t, err)
	own(b.t, p)
	return p
}

// image returns a signed update that writes content, and describes it as promised.
func (b board) image(content, promised string) rig.File {
	dir := b.t.TempDir()
	description := fmt.Sprintf(`software = { version = "1"; hardware-compatibility: ["1"];
		files: ({ filename = "payload"; path = "/tmp/installed"; sha256 = "%x"; }); }`, sha256.Sum256([]byte(promised)))
	ft.Check(b.t, os.WriteFile(filepath.Join(dir, "sw-description"), []byte(description), 0o600))
	ft.Check(b.t, os.WriteFile(filepath.Join(dir, "payload"), []byte(content), 0o600))
	b.run(dir, fmt.Sprintf(`openssl cms -sign -in sw-description -out sw-description.sig -signer '%s/cert.pem' -inkey '%[1]s/key.pem' \
			-outform DER -nosmimecap -binary
		printf '%%s\n' sw-description sw-description.sig payload | cpio -o -H crc >image.swu`, b.dir))
	return rig.File{Name: "root fs.swu", Content: ft.Must(os.ReadFile(filepath.Join(dir, "image.swu")))}
}

func (b board) has(content string) bool {
	installed, _ := os.ReadFile(filepath.Join(b.dir, "installed"))
	return string(installed) == content
}

func awaitAction(o *rig.Operator, campaign int64, state core.ActionState, detail string) {
	o.Await(func() error {
		all := rig.Call[core.Page[core.Action]](o, fmt.Sprint("GET /actions?campaignId=", campaign), nil).Items
		if len(all) != 1 || all[0].State != state || !strings.Contains(all[0].Detail, detail) {
			return fmt.Errorf("got the actions %+v, want one that is %s and says %q", all, state, detail)
		}
		return nil
	})
}

func TestSWUpdate(t *testing.T) {
	t.Parallel()
	s := startServer(t, t.TempDir())
	o := rig.SetUp(t.Context(), s)
	rootfs := o.AddService(core.Service{Name: "rootfs", SoftwareType: "os"})
	unit := rig.Call[core.Unit](o, "POST /units", core.Unit{OEMID: o.OEM, Name: "board-1", State: core.Approved}).ID
	token := rig.Call[core.Secret](o, fmt.Sprintf("POST /units/%d/token", unit), nil).Secret
	ft.Check(t, o.Err)
	b := newBoard(t, s.URL, token)
	release := func(label string, image rig.File) int64 {
		return o.Launch(core.NewCampaign{ServiceID: rootfs, Kind: core.Critical, VersionID: o.AddVersion(rootfs, label, image)})
	}

	// A good install stays open until the board has restarted and confirmed it.
	first := strings.Repeat("version 1\n", 100_000)
	id := release("1", b.image(first, first))
	running := b.boot("")
	awaitAction(o, id, core.Running, "All Chunks Installed")
	want(t, o, "the file is there", b.has(first), true)
	want(t, o, "attributes", o.AwaitUnits(1)[0].Attributes, core.Attributes{"board": "test"})
	running.Kill()
	running = b.boot("-c 2")
	want(t, o, "the campaign", o.AwaitEnd(id).Groups[0].Figures, core.Figures{Installed: 1, Total: 1})

	id = release("2", b.image("damaged", "version 2"))
	awaitAction(o, id, core.Failed, "")
	want(t, o, "the file is as it was", b.has(first), true)

	// One that is canceled while the board is down is given up when that returns.
	id = release("3", b.image("version 3", "version 3"))
	awaitAction(o, id, core.Running, "All Chunks Installed")
	running.Kill()
	o.Do(fmt.Sprintf("POST /campaigns/%d/cancel", id), nil)
	b.boot("")
	awaitAction(o, id, core.Withdrawn, "")
	ft.Check(t, o.Err)
}
