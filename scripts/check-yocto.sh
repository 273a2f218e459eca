#!/bin/bash
# Checks the Yocto layer with BitBake, with no network and without building a toolchain.
#
# usage: scripts/check-yocto.sh BITBAKE OE_CORE RELEASE
#
# The first two are checkouts of one Yocto release. RELEASE is a folder that "make dist" wrote.
set -euo pipefail

usage='usage: check-yocto.sh BITBAKE OE_CORE RELEASE'
bitbake=$(realpath -e -- "${1:?$usage}")
core=$(realpath -e -- "${2:?$usage}")
release=$(realpath -e -- "${3:?$usage}")
source=$(realpath -- "$(dirname "$0")/..")
fail() {
	echo "FAILED: $*" >&2
	exit 1
}
[ "$(id -u)" != 0 ] || fail 'BitBake does not run as root'
version=$(sed -n 's/.* sm-agent-\(.*\)\.tar\.gz$/\1/p' "$release/SHA256SUMS")
series=$(sed -n 's/^LAYERSERIES_CORENAMES = "\(.*\)"/\1/p' "$core/meta/conf/layer.conf")
cache=$(go env GOCACHE)

work=$(mktemp -d)
trap 'if [ $? = 0 ]; then rm -rf "$work"; else echo "The build is in $work" >&2; fi' EXIT
cd "$work"
mkdir -p conf pseudo/usr/lib/pseudo
ln -s /usr/bin pseudo/usr/bin
ln -s /usr/lib/*/pseudo pseudo/usr/lib/pseudo/lib
echo 'a key' >keys
export PATH=$bitbake/bin:$core/scripts:$PATH BBPATH=$work LC_ALL=en_US.UTF-8 PYTHONPYCACHEPREFIX=$work/python
cat >conf/bblayers.conf <<END
LCONF_VERSION = "7"
BBPATH = "\${TOPDIR}"
BBLAYERS = "$core/meta $source/packaging/yocto"
END

# configure INIT [LINE...] writes a local.conf with all of OE-Core's recipes.
configure() {
	cat >conf/local.conf <<END
CONF_VERSION = "2"
TMPDIR:forcevariable = "$work/tmp"
BB_NO_NETWORK = "1"
CONNECTIVITY_CHECK_URIS = ""
BB_HASHSERVE = ""
BB_SIGNATURE_HANDLER = "OEBasicHash"
SSTATE_MIRRORS = ""
INHERIT:remove = "uninative create-spdx"
MACHINE = "qemuarm"
PACKAGE_CLASSES = "package_deb"
INIT_MANAGER = "$1"
SM_AGENT_RELEASE = "$release"
IMAGE_INSTALL:append = " sm-agent"
END
	printf '%s\n' "${@:2}" >>conf/local.conf
}

# alone INIT [LINE...] hides those recipes, and this machine's tools stand in for them.
alone() {
	configure "$@"
	cat >>conf/local.conf <<END
BBMASK = "$core/meta/recipes-"
ASSUME_PROVIDED += "go-native virtual/fakeroot-native rpm-native dwarfsrcfiles-native dpkg-native xz-native"
ASSUME_PROVIDED += "virtual/cross-binutils virtual/\${HOST_PREFIX}binutils quilt-native patch-replacement-native"
ASSUME_PROVIDED += "systemd-systemctl-native binutils-cross-\${TARGET_ARCH} update-rc.d-native update-rc.d initscripts ca-certificates"
HOSTTOOLS += "go dpkg-deb"
GOCACHE:pn-sm-agent = "$cache"
PSEUDO_SYSROOT = "$work/pseudo"
RPMDEPS:forcevariable = "/usr/lib/rpm/rpmdeps --alldeps"
OBJDUMP:forcevariable = "objdump"
READELF:forcevariable = "readelf"
END
}

run() { bitbake --no-setscene "$@" >log 2>&1 || fail "bitbake $*: $(tail -n 40 log)"; }
has() { grep -qF -- "$2" "$1" || fail "$1 does not hold: $2"; }

# refused TEXT ARGUMENT... expects BitBake to fail, and to say why.
refused() {
	if bitbake --no-setscene "${@:2}" >log 2>&1; then fail "bitbake ${*:2} succeeded; wanted: $1"; fi
	has log "$1"
	echo "ok: refused with: $1"
}

# package RECIPE runs all of a recipe's tasks, and unpacks its package into root/ and control/.
package() {
	rm -rf tmp/{deploy,pkgdata,sstate-control,stamps,work,sysroots-components} sstate-cache root control
	run "$1"
	if grep -E '^WARNING: (sm-agent|QA)' log; then fail "$1 has warnings"; fi
	dpkg-deb -x tmp/deploy/deb/*/"$1"_*.deb root
	dpkg-deb -e tmp/deploy/deb/*/"$1"_*.deb control
	dpkg-deb -c tmp/deploy/deb/*/"$1"_*.deb >contents
	if grep -v ' root/root ' contents; then fail 'not all belongs to root'; fi
}

# how FILE tells how a binary was built. One from vendor/ lacks the hashes of the modules, and so differs from the released one.
how() { go version -m "$1" | sed '1d; s/h1:.*//'; }

# check_package INIT RECIPE
check_package() {
	local binary=root/usr/bin/sm-agent
	[ "$2" = sm-agent ] || cmp $binary "$release/sm-agent-linux-armv7"
	diff <(how $binary) <(how "$release/sm-agent-linux-armv7") || fail 'it is not built as the release is'
	[ "$(stat -c %s $binary)" -le $((9 << 20)) ] || fail 'the binary is over 9 MiB'
	[ "$(qemu-arm-static $binary version)" = "sm-agent $version" ] || fail 'the version is wrong'
	grep -q '^-rw------- .*/sm-agent.conf$' contents || fail 'others can read the settings'
	has control/conffiles /etc/sm-agent/sm-agent.conf
	cmp keys root/etc/sm-agent/trust-keys
	qemu-arm-static $binary settings --config root/etc/sm-agent/sm-agent.conf --socket none >shown
	for value in /data/sm-agent 'Sat,Sun 01:00-04:00' '= a"b" #c ' /etc/sm-agent/trust-keys; do has shown "$value"; done
	if [ "$1" = systemd ]; then
		has root/usr/lib/systemd/system/sm-agent.service.d/state-dir.conf 'RequiresMountsFor="/data/sm-agent"'
		has root/usr/lib/systemd/system-preset/*.preset 'enable sm-agent.service'
		[ ! -e root/etc/init.d ] || fail 'an init script under systemd'
	else
		[ -x root/etc/init.d/sm-agent ] || fail 'no init script'
		has control/postinst 'sm-agent defaults 90 10'
		if grep systemd contents; then fail 'units under SysV'; fi
	fi
	# With no PATH, and a root that is not /, the script can do nothing to this machine.
	D=$work/root PATH=/nowhere PKG_UPGRADE=1 /bin/sh -x control/prerm 2>trace
	has trace 'exit 0'
}

all='sm-agent sm-agent-bin'
[ "$series" != scarthgap ] || all=sm-agent-bin
settings=(
	"SM_AGENT_SETTINGS = \"state-dir=/data/sm-agent install-window='Sat,Sun 01:00-04:00'\""
	"SM_AGENT_SETTINGS += \"broker-username='a\"b\" #c'\""
	"SM_AGENT_TRUST_KEYS = \"$work/keys\""
)

for init in systemd sysvinit; do
	alone "$init" "${settings[@]}"
	for recipe in $all; do
		package "$recipe"
		check_package "$init" "$recipe"
		echo "ok: $series, $init: $recipe is packaged"
	done
done
if [ "$series" = scarthgap ]; then
	alone systemd 'SKIP_RECIPE[sm-agent-bin] = "to leave the other"'
	refused 'it needs Go 1.26' sm-agent
fi

# Nothing is asked of this URL: the files are in DL_DIR already, and BitBake checks their sums.
mkdir -p "downloads/sm-agent/$version"
install -m 644 "$release"/{sm-agent-linux-arm64,"sm-agent-$version.tar.gz"} "downloads/sm-agent/$version"
url='SM_AGENT_RELEASE = "https://127.0.0.1/release"'
alone systemd 'MACHINE = "qemuarm64"' "$url" "SM_AGENT_SUMS = \"$release/SHA256SUMS\""
package sm-agent-bin
cmp root/usr/bin/sm-agent "$release/sm-agent-linux-arm64"
echo "ok: $series, arm64, a URL: sm-agent-bin is packaged"

alone systemd 'SM_AGENT_RELEASE = ""'
refused 'set SM_AGENT_RELEASE' sm-agent
alone systemd "$url"
refused 'set SM_AGENT_SUMS' sm-agent-bin
alone systemd 'MACHINE = "qemuarmv5"'
refused 'does not name sm-agent-linux-armv5' sm-agent-bin
alone systemd 'SM_AGENT_SETTINGS = "stat-dir=/data"'
refused 'unknown setting "stat-dir"' sm-agent-bin -c compile
cp -R "$release" damaged
echo >>damaged/sm-agent-linux-armv7
alone systemd "SM_AGENT_RELEASE = \"$work/damaged\""
refused 'does not have the SHA-256' sm-agent-bin -c unpack

for init in systemd sysvinit; do
	configure "$init" "${settings[@]}"
	run -g core-image-minimal
	[ "$(grep sm-agent pn-buildlist)" = "${all%% *}" ] || fail "the image does not take ${all%% *} alone"
	run -g sm-agent-bin
	echo "ok: $series, $init: core-image-minimal resolves, with ${all%% *}; so does sm-agent-bin"
done
