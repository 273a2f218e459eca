#!/bin/sh
### BEGIN INIT INFO
# Provides:          sm-agent
# Required-Start:    $local_fs $remote_fs
# Required-Stop:     $local_fs $remote_fs
# Default-Start:     2 3 4 5
# Default-Stop:      0 1 6
# Short-Description: Software management agent
### END INIT INFO
#
# For SysV and BusyBox init. Neither starts a service again, so a loop here does.
# /etc/default/sm-agent may set the next three, and export SM_AGENT_ variables.

DAEMON=/usr/bin/sm-agent
RUN_DIR=/var/run
# How many seconds an install gets to finish at a stop. After that it is left to run.
STOP_TIMEOUT=120
# shellcheck source=/dev/null
[ ! -r /etc/default/sm-agent ] || . /etc/default/sm-agent

loop_file=$RUN_DIR/sm-agent-loop.pid
agent_file=$RUN_DIR/sm-agent.pid

# alive FILE sets pid, and succeeds if that is still one of ours.
alive() {
	pid=$(cat "$1" 2>/dev/null) && grep -q sm-agent "/proc/$pid/cmdline" 2>/dev/null
}

log() {
	if command -v logger >/dev/null; then logger -t sm-agent; fi
	cat >/dev/null # the agent must not block if logger is missing or has died
}

loop() {
	stopping='' agent=''
	trap 'stopping=yes; [ -z "$agent" ] || kill "$agent" 2>/dev/null' TERM
	while [ -z "$stopping" ]; do
		"$DAEMON" run --stop-timeout="${STOP_TIMEOUT}s" &
		agent=$!
		echo "$agent" >"$agent_file"
		[ -z "$stopping" ] || kill "$agent"
		# A signal ends the wait, and not the agent.
		while kill -0 "$agent" 2>/dev/null; do wait "$agent"; done
		agent=''
		[ -n "$stopping" ] || sleep 2
	done
	rm -f "$agent_file" "$loop_file"
}

start() {
	alive "$loop_file" && return
	rm -f "$loop_file"
	# With a session of its own, it outlives the terminal or the package script that started it.
	setsid "$0" logged-loop </dev/null >/dev/null 2>&1 &
	for _ in 1 2 3 4 5; do
		alive "$loop_file" && return
		sleep 1
	done
	return 1
}

stop() {
	alive "$loop_file" || return 0
	kill "$pid"
	left=$((STOP_TIMEOUT + 10))
	while alive "$loop_file"; do
		left=$((left - 1))
		[ "$left" -gt 0 ] || return 1
		sleep 1
	done
}

case ${1-} in
start) start ;;
stop) stop ;;
restart) stop && start ;;
reload | force-reload) alive "$agent_file" && kill -USR1 "$pid" ;;
status)
	alive "$loop_file" || { echo "sm-agent is stopped" && exit 3; }
	echo "sm-agent is running"
	;;
logged-loop) "$0" loop 2>&1 | log ;;
loop)
	echo $$ >"$loop_file"
	loop
	;;
*)
	echo "usage: $0 start|stop|restart|reload|status" >&2
	exit 2
	;;
esac
