#!/bin/sh
# Boots what image.sh has built, with its console on this terminal.
#
# usage: [MEMORY=64] [DATA=FILE|URL] [BROKER=PORT] [WEB=PORT] [APPEND=WORDS] scripts/image-run.sh IMAGE
#
# The guest reaches only the given ports of this machine's loopback, as ports
# 1883 and 80 of 10.0.2.100. APPEND is added to the kernel's command line, where
# a word such as SM_AGENT_LOG_LEVEL=debug is a setting of the agent.
set -eu

image=${1:?usage: image-run.sh IMAGE}
"$(dirname "$0")/need.sh" qemu-system-arm socat

network=user,id=net,restrict=on,ipv6=off
forward() {
	[ -z "$2" ] || network="$network,guestfwd=tcp:10.0.2.100:$1-cmd:socat -lf/dev/null - TCP:127.0.0.1:$2,,nodelay"
}
forward 1883 "${BROKER:-}"
forward 80 "${WEB:-}"

# Disks are named from the last to the first. cma=0 frees 16 MiB that the kernel
# would keep for graphics.
exec qemu-system-arm -M virt,highmem=off -cpu cortex-a7 -m "${MEMORY:-64}" -nodefaults -display none -serial stdio \
	-kernel "$image/kernel" -initrd "$image/initrd" -append "console=ttyAMA0 quiet cma=0 cryptomgr.notests ${APPEND:-}" \
	-netdev "$network" -device virtio-net-device,netdev=net \
	-drive "if=none,id=data,format=raw,cache=writeback,file=${DATA:-$image/data.img}" -device virtio-blk-device,drive=data \
	-drive "if=none,id=root,format=raw,readonly=on,file=$image/root.img" -device virtio-blk-device,drive=root
