#!/bin/sh
# For dpkg: a purge removes what preremove.sh has left: a marker file, and the link that enables the mapper.
[ "${1-}" = purge ] || exit 0
rm -f "${DPKG_ROOT-}/etc/sm-agent/.removed" "${DPKG_ROOT-}/etc/systemd/system/multi-user.target.wants/sm-agent-mapper.service"
rmdir "${DPKG_ROOT-}/etc/sm-agent" 2>/dev/null
exit 0
