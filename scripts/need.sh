#!/bin/sh
# Installs the Debian packages of those commands that are missing.
#
# usage: scripts/need.sh COMMAND[:PACKAGE]|FILE:PACKAGE...
#
# Tests start their own servers, so no system service is started or enabled.
set -eu

PATH=$PATH:/usr/sbin:/sbin
# Under "make -j", another copy may be halfway through an install.
exec 9<"$0"
! command -v flock >/dev/null || flock 9

missing=
for need; do
	command -v "${need%%:*}" >/dev/null || [ -f "${need%%:*}" ] || missing="$missing ${need#*:}"
done
[ -n "$missing" ] || exit 0

if ! command -v apt-get >/dev/null; then
	echo "Install what these Debian packages provide, and try again:$missing" >&2
	exit 1
fi
echo "These Debian packages are missing, and will now be installed:$missing"
if [ "$(id -u)" != 0 ]; then
	echo "That needs root, so it is done through sudo."
	exec sudo -- "$0" "$@" 9<&-
fi

# Packages ask this program whether they may start their services.
policy=/usr/sbin/policy-rc.d
restore() {
	rm -f "$policy"
	[ ! -e "$policy.kept" ] || mv "$policy.kept" "$policy"
}
[ ! -e "$policy" ] || mv -n "$policy" "$policy.kept"
trap restore EXIT
trap 'exit 1' HUP INT TERM
printf '#!/bin/sh\nexit 101\n' >"$policy"
chmod 755 "$policy"

export DEBIAN_FRONTEND=noninteractive
apt-get -qq -o DPkg::Lock::Timeout=120 update </dev/null
# shellcheck disable=SC2086 # one word for each package
apt-get -qq -o DPkg::Lock::Timeout=120 install --no-install-recommends $missing </dev/null

for package in $missing; do
	[ ! -e "/etc/init.d/$package" ] || update-rc.d "$package" disable
done
