#!/bin/sh
# Describes the device in one line of JSON, without asking the agent.
#
# usage: inspect.sh boot|rest
#
# With "rest" it first waits until no operation is unfinished or unsent.
state=/data/sm-agent

names() { ls -A "$1" 2>/dev/null; }
running='' recorded=false
if [ "$1" = rest ]; then
	while [ -n "$(names $state/operations)" ]; do sleep 0.1; done
	running=$(md5sum "/proc/$(pidof sm-agent)/exe")
elif grep -qs '"kind":"update"' $state/operations/*.op; then
	recorded=true
fi
app=$(cd /data/apps/app/current 2>/dev/null && md5sum -- */* | md5sum)

# shellcheck disable=SC2046 # it joins the lines
echo "inspected at $1: {\"app\":\"${app%% *}\",\"agent\":\"${running%% *}\",\"recorded\":$recorded," \
	'"appDir":"' $(names /data/apps/app) '","slots":"' $(names $state/slots) '","setAside":"' $(names $state/set-aside) '"}'
