#!/bin/busybox sh
# shellcheck shell=sh
# The first process of a test guest. The kernel passes BACKEND and FILTER from its command line.
/bin/busybox --install -s /bin
export PATH=/bin
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
mount -t cgroup2 cgroup2 /sys/fs/cgroup
echo "kernel $(uname -r)"
SKILLWALL_TEST_BACKEND=$BACKEND /lab/enforcement --include-ignored --color never --test-threads 1 "$FILTER"
poweroff -f
