package blackbox

import (
	"debug/buildinfo"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"sm-agent/test/rig"
)

// slowly runs shell code that may take longer than the rig's timeout.
func slowly(t *testing.T, dir, script string, env ...string) {
	t.Helper()
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir, cmd.Env = dir, append(append(os.Environ(), "MAKEFLAGS=", "TAGS="), env...)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
}

// copyOfSource has another path, and other file times and modes.
func copyOfSource(t *testing.T) string {
	dir := rig.Dir(t)
	slowly(t, rig.Source(t), `umask 077; tar --anchored --exclude=./bin --exclude=./dist -cf - . | tar -xm --no-same-permissions -C "$TO"
		touch -r go.mod "$TO/go.mod"; ln -s "$PWD/bin" "$TO/bin"`, "TO="+dir)
	return dir
}

// wantMainJob checks that a binary installs a .deb at an MQTT request.
func wantMainJob(t *testing.T, program ...string) {
	t.Helper()
	d := aptDevice(t)
	d.Agent.Program = program
	d.Start()
	wantSuccess(t, d.Update(1, rig.Installs("apt", "hello=1.0")), "apt: hello=1.0, libgreet=1.0")
	want(t, "version", d.Agent.Status().Version, rig.Version)
}

func TestReleaseIsReproducibleAndSigned(t *testing.T) {
	t.Parallel()
	dist, again, signer := rig.Dist(t), rig.Dir(t), rig.NewSigner(t)
	slowly(t, copyOfSource(t), `umask 077; scripts/dist.sh "$TO"`, "TO="+again, "TZ=Asia/Tokyo", "VERSION="+rig.Version, "MINISIGN_KEY="+signer.SecretKeyFile)
	sums := rig.ReadFile(t, again+"/SHA256SUMS")
	want(t, "checksums", sums, rig.ReadFile(t, dist+"/SHA256SUMS"))
	want(t, "files", strings.Count(sums, "\n"), 4+9+3)
	slowly(t, again, `for f in SHA256SUMS $(cut -c67- SHA256SUMS); do minisign -Vq -p "$KEY" -m "$f"; done`, "KEY="+signer.PublicKeyFile)
}

func TestReleasePackages(t *testing.T) {
	t.Parallel()
	for arch, target := range map[string]string{"armhf": "armv6", "arm64": "arm64", "amd64": "amd64"} {
		for format, unpack := range map[string]string{
			"deb": `dpkg-deb -x "$P" .`, "rpm": `bsdtar -xf "$P"`, "ipk": `tar -xOf "$P" ./data.tar.gz | tar -xz`,
		} {
			root, name := rig.Dir(t), "/sm-agent_"+rig.Version+"_"+arch+"."+format
			slowly(t, root, unpack, "P="+rig.Dist(t)+name)
			want(t, name+" has the binary for "+target, rig.ReadFile(t, root+"/usr/bin/sm-agent") == rig.ReadFile(t, rig.Release(t, target)), true)
			files := rig.Files(root)
			for _, file := range []string{
				"etc/sm-agent/sm-agent.conf", "usr/lib/systemd/system/sm-agent.service", "usr/share/man/man8/sm-agent.8.gz",
				"usr/share/bash-completion/completions/sm-agent", "usr/share/doc/sm-agent/NOTICES",
			} {
				want(t, name+" has "+file, files[file] != nil, true)
			}
			if arch == runtime.GOARCH && format == "rpm" {
				wantMainJob(t, root+"/usr/bin/sm-agent")
			}
		}
	}
}

func TestReleaseNoticesCoverWhatIsLinked(t *testing.T) {
	t.Parallel()
	info, err := buildinfo.ReadFile(rig.Release(t, "armv7"))
	rig.Check(t, err)
	sbom := rig.Decode[struct {
		Components []struct{ Name, Version string }
	}](t, rig.ReadFile(t, rig.Dist(t)+"/sm-agent-"+rig.Version+".cdx.json"))
	versions := map[string]string{}
	for _, c := range sbom.Components {
		versions[c.Name] = c.Version
	}
	for _, dep := range info.Deps {
		want(t, dep.Path+" in the SBOM", versions[dep.Path], dep.Version)
		wantText(t, "the notices", rig.ReadFile(t, rig.Dist(t)+"/NOTICES"), "==== "+dep.Path+" "+dep.Version)
	}
}

func TestReleaseSourceBuildsWithNoNetwork(t *testing.T) {
	t.Parallel()
	dir := rig.Dir(t)
	slowly(t, dir, `unset VERSION; tar -xf "$ARCHIVE"; make -C sm-agent-*/ install DESTDIR="$PWD/root"`,
		"ARCHIVE="+rig.Dist(t)+"/sm-agent-"+rig.Version+".tar.gz", "GOPROXY=off", "GOFLAGS=", "GOMODCACHE="+dir+"/empty")
	wantMainJob(t, dir+"/root/usr/bin/sm-agent")
}

func TestReleaseFromAClone(t *testing.T) {
	t.Parallel()
	origin, dir := copyOfSource(t), rig.Dir(t)
	slowly(t, origin, "rm -rf .git bin; git init -q; git add -A; git -c user.name=test -c user.email=test@localhost commit -qm test")
	slowly(t, dir, `git clone -q "file://$ORIGIN" clone; make -C clone install PREFIX="/opt" DESTDIR="$PWD/root"; rm -rf clone`,
		"ORIGIN="+origin, "VERSION="+rig.Version)
	wantMainJob(t, dir+"/root/opt/bin/sm-agent")
}

func TestManualPageAndCompletionKnowEachCommand(t *testing.T) {
	agent, _ := alone(t)
	packaging := rig.Source(t) + "/packaging/"
	complete := func(words ...string) string {
		const script = `. "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _sm_agent "$1"; echo " ${COMPREPLY[*]} "`
		return rig.Must(t, "bash", append([]string{"-c", script, packaging + "completion/sm-agent.bash", agent.Program[0]}, words...)...)
	}
	overview, _, _ := strings.Cut(agent.Run("--help").Stdout, "Examples:")
	commands := regexp.MustCompile(`(?m)^  ([a-z]+) `).FindAllStringSubmatch(overview, -1)
	want(t, "commands were found", len(commands) > 15, true)
	for _, command := range commands {
		wantText(t, "the manual page", rig.ReadFile(t, packaging+"sm-agent.8"), "\n.It Cm "+command[1])
		wantText(t, "the completions", complete(""), " "+command[1]+" ")
	}
	want(t, "options", complete("install", "--st"), " --state-dir --stop-timeout \n")
	want(t, "settings", complete("set", "install-w"), " install-window \n")
}
