#!/bin/sh
# Runs each fuzz target of the agent and of the server, and prints how far it got.
# Go stores an input that fails in the package's testdata, where it becomes a test.
#
# usage: [TIME=10m] [JOBS=N] scripts/fuzz.sh [PATTERN]
#
# PATTERN is a regular expression for "FOLDER TARGET". JOBS targets run at once, each on one core.
set -eu
cd "$(dirname "$0")/.."

if [ "${1:-}" = --one ]; then
	if output=$(go -C "$2" test -run '^$' -fuzz "^$3\$" -fuzztime "${TIME:-10m}" -fuzzminimizetime 100x -parallel 1 2>&1); then
		echo "ok   $2 $3: $(echo "$output" | grep -o 'execs: [0-9]*' | tail -n 1)"
	else
		printf 'FAIL %s %s\n%s\n' "$2" "$3" "$(echo "$output" | tail -n 40)"
		exit 1
	fi
	exit
fi

targets=$(grep -r --include='*_test.go' --exclude-dir=vendor -o '^func Fuzz[A-Za-z]*' . | sed 's|/[^/]*:func | |' | sort | grep -E "${1:-.}")
# One at a time, or each job would compile the same instrumented libraries.
echo "$targets" | cut -d ' ' -f 1 | uniq | xargs -I FOLDER go -C FOLDER test -c -fuzz . -o /dev/null
echo "$targets" | xargs -L 1 -P "${JOBS:-$(nproc)}" scripts/fuzz.sh --one
