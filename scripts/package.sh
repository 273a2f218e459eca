#!/bin/sh
# Makes packages of a built binary with nfpm.
#
# usage: VERSION=1.2.3 scripts/package.sh BINARY armhf|arm64|amd64 FOLDER deb|ipk|rpm...
#
# For armhf, give the armv6 binary: Raspberry Pi OS calls ARMv6 armhf too.
set -eu

binary=$(realpath -- "$1") arch=$2 folder=$(realpath -- "$3")
shift 3
cd "$(dirname "$0")/.."
nfpm=$PWD/scripts/nfpm.sh

umask 022
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
MAKEFLAGS='' make --no-print-directory --silent install BINARY="$binary" DESTDIR="$work" PREFIX=/usr
gzip -9n "$work/usr/share/man/man8/sm-agent.8"
go run ./packaging/notices "$binary" "$VERSION" "$work/usr/share/doc/sm-agent/NOTICES" "$work/usr/share/doc/sm-agent/sbom.cdx.json"
cp packaging/nfpm/* packaging/sysv/sm-agent.sh "$work"
export SOURCE_DATE_EPOCH="${SOURCE_DATE_EPOCH:-$(date +%s)}" MAINTAINER="${MAINTAINER:-sm-agent <root@localhost>}"
export PACKAGE_ARCH="$arch"
[ "$arch" != armhf ] || PACKAGE_ARCH=arm6
find "$work" -exec touch -d "@$SOURCE_DATE_EPOCH" {} +

cd "$work"
for format; do
	"$nfpm" package --packager "$format" --target "$folder/sm-agent_${VERSION}_$arch.$format" >/dev/null
done
