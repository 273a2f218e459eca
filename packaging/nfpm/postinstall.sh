#!/bin/sh
# For dpkg, opkg and rpm. An upgrade never restarts the agent, which may be the
# one that is installing it. It is asked to reload, which waits for that.

root=${DPKG_ROOT:-${D:-${IPKG_INSTROOT:-${PKG_ROOT:-}}}}
root=${root%/}
case "${1-} ${2:+old} ${PKG_UPGRADE-}" in
abort*) exit 0 ;;
"configure old "* | [2-9]* | *" 1") first=no ;;
*) first=yes ;;
esac
# preremove.sh leaves this, since dpkg calls a reinstall an upgrade while the settings are still there.
if [ -e "$root/etc/sm-agent/.removed" ]; then
	first=yes
	rm -f "$root/etc/sm-agent/.removed"
fi

if [ "$first" = yes ] && command -v systemctl >/dev/null; then
	systemctl ${root:+"--root=$root"} --quiet --no-reload enable sm-agent.service
elif [ "$first" = yes ] && [ -x "$root/etc/init.d/sm-agent" ] && command -v update-rc.d >/dev/null; then
	update-rc.d ${root:+-r "$root"} sm-agent defaults
fi

[ -z "$root" ] || exit 0
if [ "$first" = yes ] && [ -x /usr/sbin/policy-rc.d ] && ! /usr/sbin/policy-rc.d sm-agent start; then
	exit 0
fi
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload
	if [ "$first" = yes ]; then
		systemctl --no-block start sm-agent.service
		# A removal has left it enabled, and may not have stopped it yet.
		if systemctl --quiet is-enabled sm-agent-mapper.service; then systemctl --no-block restart sm-agent-mapper.service; fi
	else
		for unit in sm-agent.service sm-agent-mapper.service; do
			if systemctl --quiet is-active "$unit"; then systemctl --no-block reload "$unit"; fi
		done
	fi
elif [ -x /etc/init.d/sm-agent ]; then
	if [ "$first" = yes ]; then /etc/init.d/sm-agent start; else /etc/init.d/sm-agent reload; fi
fi
exit 0
