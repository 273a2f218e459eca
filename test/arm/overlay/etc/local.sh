#!/bin/sh
# What the cut has left, before the agent can fix it.
exec /usr/bin/inspect.sh boot
