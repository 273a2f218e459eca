#!/bin/sh
# A plugin for tests. It records each call, runs the test's hook for the verb,
# and keeps the installed set in a file. The rig fills in the three names.
type='@TYPE@' home='@HOME@' calls='@CALLS@'

printf '%s\n' "$type $*" >>"$calls"
verb=$1 name=${2-} version='' file=''
[ "${3-}" != --module-version ] || version=$4
[ "${3-}" != --file ] || file=$4
[ "${5-}" != --file ] || file=$6

if [ -e "$home/gate-$verb" ]; then
	: >"$home/reached-$verb"
	# A held call ends with its agent, as if the device had lost power.
	until flock --shared --wait 0.2 "$home/gate-$verb" true; do
		kill -0 "$PPID" 2>/dev/null || exit 2
	done
	kill -0 "$PPID" 2>/dev/null || exit 2
fi
# shellcheck source=/dev/null
[ ! -e "$home/on-$verb" ] || . "$home/on-$verb"

case $verb in
list) exec cat "$home/installed" ;;
update-list) exit 1 ;;
install | remove)
	[ -z "$file" ] || cp "$file" "$home/file" || exit 2
	while IFS= read -r line; do
		[ "${line%%	*}" = "$name" ] || printf '%s\n' "$line"
	done <"$home/installed" >"$home/next"
	[ "$verb" = remove ] || printf '%s\t%s\n' "$name" "$version" >>"$home/next"
	exec mv "$home/next" "$home/installed"
	;;
esac
