#!/bin/sh
# Describes the device in one line of JSON, without asking the agent. A new
# process is slow under emulation, so the shell does what it can by itself.
#
# usage: inspect.sh boot|rest
#
# With "rest" it first waits until no operation is unfinished or unsent.
state=/data/sm-agent

list() {
	names=''
	for path in "$1"/* "$1"/.[!.]*; do
		if [ -e "$path" ] || [ -L "$path" ]; then names="$names ${path##*/}"; fi
	done
}

agent='' recorded=false
if [ "$1" = rest ]; then
	while list $state/operations && [ -n "$names" ]; do sleep 0.5; done
	agent=$(md5sum "/proc/$(pidof sm-agent)/exe")
elif grep -qs '"kind":"update"' $state/operations/*.op; then
	recorded=true
fi
app=$(cd /data/apps/app/current 2>/dev/null && md5sum -- */* | md5sum)
kept=''
if [ "$1" = rest ]; then kept=$(cd /data/apps/app/.sm-kept 2>/dev/null && md5sum -- */* | md5sum); fi
list /data/apps/app && app_dir=$names
list $state/slots && slots=$names
list $state/set-aside
printf 'inspected at %s: {"app":"%s","kept":"%s","agent":"%s","recorded":%s,"appDir":"%s","slots":"%s","setAside":"%s"}\n' \
	"$1" "${app%% *}" "${kept%% *}" "${agent%% *}" $recorded "$app_dir" "$slots" "$names"
