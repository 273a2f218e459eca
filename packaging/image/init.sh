#!/busybox sh
# shellcheck shell=sh
# The initrd's only program: Debian's kernel needs modules to reach its root.
set -e

read -r modules </modules
for module in $modules; do
	/busybox insmod "/$module.ko"
done
/busybox mount -t devtmpfs dev /dev
/busybox mount -t ext4 -o ro /dev/vda /root
/busybox mount -o move /dev /root/dev
exec /busybox switch_root /root /sbin/init
