#!/bin/sh
# Runs once, before the agent. An overlay can add its own steps as /etc/local.sh.
set -e

busybox mount -t proc proc /proc
mount -t tmpfs -o size=1m run /run
mount -t ext4 -o noatime /dev/vdb /data
hostname sm-agent-arm
ifconfig lo up
ifconfig eth0 10.0.2.15 netmask 255.255.255.0
[ ! -x /etc/local.sh ] || /etc/local.sh
