#!/bin/sh
# Prints MIRROR, or else the Debian mirror that apt uses.
set -eu

known() {
	# shellcheck disable=SC2016 # apt expands it
	apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | head -n 1
}
mirror=${MIRROR:-$(known)}
if [ -z "$mirror" ] && apt-get -qq update >&2; then
	mirror=$(known)
fi
if [ -z "$mirror" ]; then
	echo "apt knows no Debian mirror. Run apt-get update, or set MIRROR." >&2
	exit 1
fi
echo "$mirror"
