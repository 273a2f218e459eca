#!/bin/sh
# Writes the source archive. It has vendor/, so the agent builds from it with no network.
#
# usage: VERSION=1.2.3 SOURCE_DATE_EPOCH=N scripts/source.sh OUTPUT
set -eu

output=$(realpath -m -- "${1:?usage: source.sh OUTPUT}")
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
name=sm-agent-$VERSION
mkdir "$work/$name"

if [ -e .git ]; then
	git ls-files -z | tar --null -T - -cf -
else
	tar --anchored --exclude=./bin --exclude=./dist --exclude=./vendor -cf - .
fi | tar -xf - -C "$work/$name"
# Outside a git checkout all files are taken, and a release is for publishing.
if (cd "$work/$name" && grep -rlI '^untrusted comment: minisign .*secret key' .) >&2; then
	echo "That is a secret key, and would be in the source archive. Keep it outside this folder." >&2
	exit 1
fi
if [ -d vendor ]; then cp -R vendor "$work/$name"; else go mod vendor -o "$work/$name/vendor"; fi
echo "$VERSION" >"$work/$name/VERSION"

tar -C "$work" --sort=name --format=gnu --owner=0 --group=0 --numeric-owner --mode=u+rw,go=rX --mtime="@$SOURCE_DATE_EPOCH" \
	-cf "$work/source.tar" "$name"
gzip -9n <"$work/source.tar" >"$output"
