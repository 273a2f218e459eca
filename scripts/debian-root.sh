#!/bin/sh
# Unpacks a fresh Debian root with systemd and apt. It is fetched once; delete the cache to renew it.
#
# usage: [MIRROR=URL] scripts/debian-root.sh FOLDER
set -eu

root=${1:?usage: debian-root.sh FOLDER}
keyring=/usr/share/keyrings/debian-archive-keyring.gpg
cache=${XDG_CACHE_HOME:-$HOME/.cache}/sm-agent/bookworm-systemd.tar

if [ ! -f "$cache" ]; then
	"$(dirname "$0")/need.sh" mmdebstrap "$keyring:debian-archive-keyring"
	mirror=$("$(dirname "$0")/mirror.sh")
	mkdir -p "${cache%/*}"
	trap 'rm -f "$cache.$$.tar"' EXIT
	mmdebstrap --quiet --variant=apt --include=systemd,systemd-sysv,dbus bookworm "$cache.$$.tar" \
		"deb [signed-by=$keyring] $mirror bookworm main"
	mv "$cache.$$.tar" "$cache"
fi
mkdir -p "$root"
tar -xf "$cache" -C "$root" --exclude='./dev/*'
