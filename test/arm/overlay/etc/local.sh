#!/bin/sh
# What the cut has left, before the agent can mend it.
exec /usr/bin/inspect.sh boot
