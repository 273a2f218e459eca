#!/bin/sh
# For dpkg: a purge removes the marker file that preremove.sh has left.
[ "${1-}" = purge ] || exit 0
rm -f "${DPKG_ROOT-}/etc/sm-agent/.removed"
rmdir "${DPKG_ROOT-}/etc/sm-agent" 2>/dev/null
exit 0
