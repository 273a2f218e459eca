#!/bin/sh
# For dpkg, opkg and rpm. The state directory stays, with any unsent result and the device's key.

case "${1-} ${PKG_UPGRADE-}" in
*upgrade* | deconfigure* | [1-9]* | *" 1") exit 0 ;;
esac
root=${DPKG_ROOT:-${D:-${IPKG_INSTROOT:-${PKG_ROOT:-}}}}
root=${root%/}
[ -z "${DPKG_MAINTSCRIPT_NAME-}" ] || : >"$root/etc/sm-agent/.removed"

if command -v systemctl >/dev/null; then
	systemctl ${root:+"--root=$root"} --quiet --no-reload disable sm-agent.service
fi
[ -z "$root" ] || exit 0
# Without waiting: the agent may itself be waiting for this removal.
if [ -d /run/systemd/system ]; then
	# The mapper stays enabled, so that a reinstall brings the link to the cloud back.
	systemctl --no-block stop sm-agent.service sm-agent-mapper.service
elif [ -x /etc/init.d/sm-agent ]; then
	/etc/init.d/sm-agent stop </dev/null >/dev/null 2>&1 &
	sleep 1
fi
exit 0
