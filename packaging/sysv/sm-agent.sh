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

# alive FILE VERB sets pid, and succeeds if that is still ours. A file may be left from
# an earlier boot, and then its number may even be that of this script.
alive() { pid=$(cat "$1" 2>/dev/null) && ours "$pid" "$2"; }
ours() { tr '\0' ' ' 2>/dev/null <"/proc/$1/cmdline" | grep -q "sm-agent.* $2 "; }
loop_alive() { alive "$loop_file" loop; }
agent_alive() { alive "$agent_file" run; }
running() { loop_alive || agent_alive; }

log() {
	if command -v logger >/dev/null; then logger -t sm-agent; fi
	cat >/dev/null # the agent must not block if logger is missing or has died
}

loop() {
	stopping='' agent=''
	trap 'stopping=yes; [ -z "$agent" ] || kill "$agent" 2>/dev/null' TERM
	# The agent of a loop that was killed goes on, and holds the state directory.
	while agent_alive; do
		[ -z "$stopping" ] || kill "$pid"
		sleep 1
	done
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
}

start() {
	loop_alive && return
	rm -f "$loop_file"
	self=$(readlink -f "$0")
	cd / || return
	# With a session of its own, it outlives the terminal or the package script that started it.
	setsid "$self" logged-loop </dev/null >/dev/null 2>&1 &
	for _ in 1 2 3 4 5 6 7 8 9 10; do
		loop_alive && return
		sleep 1
	done
	echo "sm-agent did not start" >&2
	return 1
}

# ended SECONDS waits for what was told to stop. A loop outlives its agent.
ended() {
	left=$1
	while ours "$signalled" loop || ours "$signalled" run; do
		[ "$left" -gt 0 ] || return 1
		left=$((left - 1))
		sleep 1
	done
}

stop() {
	running || return 0
	signalled=$pid
	# A start that comes meanwhile, as in a reinstall of the package, must make a new loop.
	rm -f "$loop_file"
	kill "$signalled"
	ended $((STOP_TIMEOUT + 10)) && return
	# The agent hangs. Only the agent is killed, and a package manager is left to run.
	agent_alive && kill -KILL "$pid"
	ended 5 && return
	echo "sm-agent did not stop" >&2
	return 1
}

case ${1-} in
start) start ;;
stop) stop ;;
restart) stop && start ;;
reload | force-reload) agent_alive && kill -USR1 "$pid" ;;
status)
	running || { echo "sm-agent is stopped" && exit 3; }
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
