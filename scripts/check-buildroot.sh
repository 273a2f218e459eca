#!/bin/bash
# Checks the external tree with Buildroot, with no network and without building a toolchain.
#
# usage: scripts/check-buildroot.sh BUILDROOT RELEASE
#
# BUILDROOT is a checkout, which is not written to. RELEASE is a folder that "make dist" wrote.
set -euo pipefail

usage='usage: check-buildroot.sh BUILDROOT RELEASE'
buildroot=$(realpath -e -- "${1:?$usage}")
release=$(realpath -e -- "${2:?$usage}")
external=$(realpath -- "$(dirname "$0")/../packaging/buildroot")
example=$external/configs/sm_agent_qemu_arm_defconfig
version=$(sed -n 's/.* sm-agent-\(.*\)\.tar\.gz$/\1/p' "$release/SHA256SUMS")

work=$(mktemp -d)
trap 'if [ $? = 0 ]; then rm -rf "$work"; else echo "The build is in $work" >&2; fi' EXIT
cd "$work"
unset MAKEFLAGS MAKELEVEL
export BR2_DL_DIR=$work/dl PYTHONDONTWRITEBYTECODE=1

# This machine's Go, tar and readelf stand in for the packages that Buildroot would build first.
stand_ins=(
	SM_AGENT_FINAL_DEPENDENCIES='host-skeleton skeleton' SM_AGENT_FINAL_DOWNLOAD_DEPENDENCIES= SM_AGENT_FINAL_ALL_DEPENDENCIES=
	HOST_GO_ROOT="$(go env GOROOT)" HOST_GO_TARGET_CACHE="$(go env GOCACHE)" BR2_TAR_HOST_DEPENDENCY= TAR=tar TARGET_READELF=readelf
)

fail() {
	echo "FAILED: $*" >&2
	exit 1
}
br() { make -C "$buildroot" O="$work/out" BR2_EXTERNAL="$external" "$@" >log 2>&1; }
run() { br "$@" || fail "make ${*: -1}: $(tail -n 40 log)"; }
has() { grep -qF -- "$2" "$1" || fail "$1 does not hold: $2"; }

# configure [LINE...] starts again from the example, with every program that downloads switched off.
configure() {
	rm -rf dl out/{.config,host,target,legal-info} out/build/{sm-agent*,*skeleton*}
	{
		cat "$example"
		printf '%s\n' 'BR2_BACKUP_SITE=""' BR2_{WGET,CURL,GIT,SVN,HG,CVS,BZR,SCP,SFTP}'="false"'
		printf '%s\n' "BR2_PACKAGE_SM_AGENT_RELEASE=\"$release\"" "$@"
	} >defconfig
	run BR2_DEFCONFIG="$work/defconfig" defconfig
}

# how FILE tells how a binary was built. One from vendor/ lacks the hashes of the modules, and so differs from the released one.
how() { go version -m "$1" | sed '1d; s/h1:.*//'; }

# build GOARM
build() {
	local binary=out/target/usr/bin/sm-agent
	run "${stand_ins[@]}" sm-agent
	diff <(how $binary) <(how "$release/sm-agent-linux-armv7" | sed "s/GOARM=7/GOARM=$1/") || fail 'it is not built as the release is'
	[ "$(stat -c %s $binary)" -le $((9 << 20)) ] || fail 'the binary is over 9 MiB'
	[ "$(qemu-arm-static -cpu cortex-a9 $binary version)" = "sm-agent $version" ] || fail 'the version is wrong'
	[ "$(stat -c %a out/target/etc/sm-agent/sm-agent.conf)" = 600 ] || fail 'others can read the settings'
}

refused() {
	if br "${stand_ins[@]}" sm-agent-source; then fail "it succeeded; wanted: $1"; fi
	has log "$1"
	echo "ok: refused with: $1"
}

# Debian's Python has the modules that it needs.
find "$external" -type f -exec /usr/bin/python3 "$buildroot/utils/check-package" --br2-external {} +
echo 'ok: check-package'

run sm_agent_qemu_arm_defconfig
if grep ^BR2_ "$example" | grep -vxFf out/.config; then fail 'Kconfig dropped those lines of the example'; fi
echo 'ok: every line of the example holds'

configure
run show-info
has log "\"sm-agent-$version.tar.gz\""
build 7
[ -x out/target/etc/init.d/S90sm-agent ] || fail 'no init script'
[ ! -e out/target/usr/lib/systemd/system/sm-agent.service ] || fail 'a unit under BusyBox init'
echo 'ok: BusyBox init: built and installed'

run "${stand_ins[@]}" sm-agent-legal-info
[ "$(grep -c ': OK (sha256' log)" = "$(grep -c ^sha256 "$external/package/sm-agent/sm-agent.hash")" ] || fail 'a licence was not checked'
echo 'ok: legal-info'

configure BR2_INIT_SYSTEMD=y
build 7
has out/target/usr/lib/systemd/system/sm-agent.service Type=notify
[ ! -e out/target/etc/init.d/S90sm-agent ] || fail 'an init script under systemd'
echo 'ok: systemd: built and installed'

configure '# BR2_ARM_ENABLE_VFP is not set'
build 5
echo 'ok: no FPU: built for ARMv5'

# Nothing is asked of this URL: the archive is in the download folder already, and Buildroot checks its hash.
url='BR2_PACKAGE_SM_AGENT_RELEASE="https://127.0.0.1/release"'
sed 's/$/\r/' "$release/SHA256SUMS" | iconv -t UTF-16 >sums
configure "$url" "BR2_PACKAGE_SM_AGENT_SUMS=\"$work/sums\""
install -D -m 644 -t dl/sm-agent "$release/sm-agent-$version.tar.gz"
run "${stand_ins[@]}" sm-agent-source
has log "sm-agent-$version.tar.gz: OK"
echo 'ok: a URL, with checksums as Windows saves them'

configure '# BR2_PACKAGE_SM_AGENT is not set'
run "${stand_ins[@]}" host-skeleton
echo 'ok: with the package off, no release is needed'

configure "$url"
refused 'set BR2_PACKAGE_SM_AGENT_SUMS'
configure 'BR2_PACKAGE_SM_AGENT_RELEASE=""'
refused 'Set BR2_PACKAGE_SM_AGENT_RELEASE'
cp -R "$release" damaged
gzip </dev/null >>"damaged/sm-agent-$version.tar.gz"
configure "BR2_PACKAGE_SM_AGENT_RELEASE=\"$work/damaged\""
refused 'has wrong sha256 hash'
