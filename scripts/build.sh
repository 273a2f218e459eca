#!/bin/sh
# Builds one release binary. The release flags are here and nowhere else.
#
# usage: [VERSION=1.2.3] [TAGS=a,b] scripts/build.sh OUTPUT [TARGET [PACKAGE]]
#
# TARGET is armv6, armv7, arm64, amd64, or host (the default).
# PACKAGE is the folder of a main package; the default is the agent.
set -eu

usage='usage: build.sh OUTPUT [armv6|armv7|arm64|amd64|host [PACKAGE]]'
output=$(realpath -m -- "${1:?$usage}")
case ${2:-host} in
armv6) export GOARCH=arm GOARM=6 ;;
armv7) export GOARCH=arm GOARM=7 ;;
arm64) export GOARCH=arm64 GOARM64=v8.0 ;;
amd64) export GOARCH=amd64 GOAMD64=v1 ;;
host) ;;
*)
	echo "$usage" >&2
	exit 2
	;;
esac
cd "${3:-$(dirname "$0")/..}"

# The same source and Go version give the same bytes: no path, commit or build
# id goes in. Leaving out HTTP/2 and inlining saves about 0.9 MB on ARM, and
# packing functions as closely as ARM does about 0.15 MB elsewhere.
CGO_ENABLED=0 GOOS=linux exec go build -o "$output" \
	-trimpath -buildvcs=false \
	-tags "nethttpomithttp2${TAGS:+,$TAGS}" \
	-gcflags=all=-l \
	-ldflags "-s -w -buildid= -funcalign=4 ${VERSION:+-X main.version=$VERSION}" .
