#!/bin/sh
# Builds the agent for every supported CPU, and writes the checksums.
#
# usage: [VERSION=1.2.3] [TAGS=a,b] scripts/cross-build.sh [FOLDER]
#
# FOLDER is dist/ in the checkout unless given.
set -eu

scripts=$(dirname "$0")
dist=${1:-$scripts/../dist}

set --
for target in armv6 armv7 arm64 amd64; do
	"$scripts/build.sh" "$dist/sm-agent-linux-$target" "$target"
	set -- "$@" "sm-agent-linux-$target"
done
cd "$dist"
sha256sum "$@" >SHA256SUMS
cat SHA256SUMS
