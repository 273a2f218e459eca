#!/bin/sh
# Writes a release: binaries, packages, source, notices, SBOM, checksums and signatures.
# The same commit and Go version give the same bytes.
#
# usage: [VERSION=1.2.3] [MINISIGN_KEY=FILE] scripts/dist.sh [FOLDER]
set -eu

dist=$(realpath -m -- "${1:-$(dirname "$0")/../dist}")
key=${MINISIGN_KEY:+$(realpath -e -- "$MINISIGN_KEY")}
cd "$(dirname "$0")/.."
export LC_ALL=C VERSION="${VERSION:-0.0.0-dev}"
if [ -z "${SOURCE_DATE_EPOCH-}" ]; then
	SOURCE_DATE_EPOCH=$(if [ -e .git ]; then git log -1 --format=%ct; else stat -c %Y go.mod; fi)
fi
export SOURCE_DATE_EPOCH

# What an earlier release left must not get into this one's checksums.
rm -f "$dist"/sm-agent-linux-* "$dist"/sm-agent_* "$dist"/sm-agent-*.tar.gz* "$dist"/sm-agent-*.cdx.json* "$dist"/SHA256SUMS*
scripts/cross-build.sh "$dist" >/dev/null
for pair in armv6:armhf arm64:arm64 amd64:amd64; do
	scripts/package.sh "$dist/sm-agent-linux-${pair%:*}" "${pair#*:}" "$dist" deb ipk rpm
done
scripts/source.sh "$dist/sm-agent-$VERSION.tar.gz"
go run ./packaging/notices "$dist/sm-agent-linux-armv7" "$VERSION" "$dist/NOTICES" "$dist/sm-agent-$VERSION.cdx.json"

cd "$dist"
set -- sm-agent-linux-* sm-agent_* "sm-agent-$VERSION.tar.gz" "sm-agent-$VERSION.cdx.json" NOTICES
sha256sum "$@" >SHA256SUMS
# The comment takes the place of the time of signing.
[ -z "$key" ] || minisign -S -s "$key" -t "sm-agent $VERSION" -m SHA256SUMS "$@"
cat SHA256SUMS
