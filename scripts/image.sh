#!/bin/sh
# Builds a bootable ARM image for QEMU: kernel, initrd, root.img and data.img.
#
# usage: [AGENT=BINARY] [MIRROR=URL] scripts/image.sh OUTPUT [OVERLAY]
#
# The folder OVERLAY is copied over the root. AGENT takes the place of a fresh
# armv7 build. Debian's files are fetched once; delete the cache to renew them.
set -eu

output=${1:?usage: image.sh OUTPUT [OVERLAY]}
overlay=${2:-}
source=$(realpath "$(dirname "$0")/..")
suite=bookworm
keyring=/usr/share/keyrings/debian-archive-keyring.gpg
cache=${XDG_CACHE_HOME:-$HOME/.cache}/sm-agent/$suite-armhf
# Each comes after those that it needs.
modules='virtio_mmio virtio_blk failover net_failover virtio_net crc16 crc32c_generic mbcache jbd2 ext4'

PATH=$PATH:/usr/sbin:/sbin
umask 022
"$source/scripts/need.sh" mmdebstrap cpio xz:xz-utils mkimage:u-boot-tools mke2fs:e2fsprogs "$keyring:debian-archive-keyring"
mkdir -p "$output" "$(dirname "$cache")"
work=$(mktemp -d "$cache.XXXXXX")
trap 'rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM

# An emulated CPU would spend half of each boot on this.
unpack_kernel() {
	find_bytes() { LC_ALL=C grep -aboP "$2" "$1" | cut -d : -f 1 | head -n 1; }
	tail -c "+$(($(find_bytes "$1" '\xfd7zXZ\x00\x00\x01') + 1))" "$1" | xz -d --single-stream >"$work/Image"
	# The words after this tag give the size of the kernel's zeroed data, which QEMU
	# must keep the initrd out of, and where in RAM the kernel expects to be.
	word() { od -An -tu4 --endian=little -N 4 -j "$(($(find_bytes "$1" KLSZ) + 4 * $2))" "$1"; }
	truncate -s "+$(($(word "$1" 2)))" "$work/Image"
	address=$(printf %x "$((0x40000000 + $(word "$1" 3)))")
	mkimage -A arm -O linux -T kernel -C none -a "$address" -e "$address" -d "$work/Image" "$2" >/dev/null
}

fetch() {
	mirror=$("$source/scripts/mirror.sh")
	mmdebstrap --quiet --variant=extract --arch=armhf --include=busybox-static,linux-image-armmp \
		"$suite" "$work/debian.tar" "deb [signed-by=$keyring] $mirror $suite main"
	mkdir "$work/debian" "$work/kept"
	tar -xf "$work/debian.tar" -C "$work/debian" ./boot ./bin/busybox ./lib/modules
	unpack_kernel "$work"/debian/boot/vmlinuz-* "$work/kept/kernel"
	cp "$work/debian/bin/busybox" "$work/kept"
	for module in $modules; do
		cp "$(find "$work/debian/lib/modules" -name "$module.ko")" "$work/kept"
	done
	mv -T "$work/kept" "$cache" || [ -d "$cache" ] # another build was quicker
}
[ -d "$cache" ] || fetch

initrd=$work/initrd
mkdir -p "$initrd/dev" "$initrd/root"
cp "$cache/busybox" "$cache"/*.ko "$initrd"
install -m 755 "$source/packaging/image/init.sh" "$initrd/init"
echo "$modules" >"$initrd/modules"
(cd "$initrd" && find . | cpio --quiet -o -H newc -R 0:0) >"$output/initrd"
cp "$cache/kernel" "$output/kernel"

root=$work/root
cp -R "$source/packaging/image/root" "$root"
(cd "$root" && mkdir -p bin data dev proc run sbin usr/bin)
cp "$cache/busybox" "$root/bin"
# Once /proc is mounted, BusyBox's shell finds the other commands by itself.
for command in bin/sh sbin/init sbin/reboot; do
	ln -s /bin/busybox "$root/$command"
done
if [ -n "${AGENT:-}" ]; then
	install -m 755 "$AGENT" "$root/usr/bin/sm-agent"
else
	"$source/scripts/build.sh" "$root/usr/bin/sm-agent" armv7
fi
[ -z "$overlay" ] || cp -R "$overlay/." "$root"

rm -f "$output/root.img" "$output/data.img"
mke2fs -q -t ext4 -b 4096 -O ^has_journal -d "$root" "$output/root.img" "$(($(du -sk "$root" | cut -f 1) + 4096))k" >/dev/null
mke2fs -q -t ext4 -b 4096 -E lazy_itable_init=0,lazy_journal_init=0 "$output/data.img" 64M >/dev/null
