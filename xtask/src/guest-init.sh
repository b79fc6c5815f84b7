#!/bin/busybox sh
# shellcheck shell=sh
# The first process of a test guest. The kernel passes BACKEND and FILTER from its command line.
/bin/busybox --install -s /bin
export PATH=/bin
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
mount -t cgroup2 cgroup2 /sys/fs/cgroup
mkdir /dev/shm && mount -t tmpfs shm /dev/shm
case $(uname -r) in 6.12.*) xzcat /lab/unix_diag.ko.xz >/tmp/unix_diag.ko && insmod /tmp/unix_diag.ko ;; esac
echo "kernel $(uname -r)"
IFS=,
# shellcheck disable=SC2086 # It is a list.
SKILLWALL_TEST_BACKEND=$BACKEND /lab/enforcement --include-ignored --color never --test-threads 1 $FILTER
poweroff -f
