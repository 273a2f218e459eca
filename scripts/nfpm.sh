#!/bin/sh
# Runs nfpm, which is built into bin/ first if need be. NFPM names another.
set -eu

version=v2.45.2
nfpm=${NFPM:-$(realpath "$(dirname "$0")/..")/bin/nfpm-$version/nfpm}
[ -x "$nfpm" ] || GOBIN=${nfpm%/*} go install "github.com/goreleaser/nfpm/v2/cmd/nfpm@$version"
exec "$nfpm" "$@"
