#!/bin/sh
# Boots systemd as process 1 of new namespaces, on a tmpfs root that holds only what the test
# staged, so that none of this machine's units run. Start it through test_systemd.py.
set -eu
staged=$1 new=$2 python=$3 packages=$4

mount -t tmpfs -o mode=755 none "$new"
cp -a "$staged/." "$new"
cd "$new"
chmod 755 .
mkdir -p usr dev proc sys run tmp var/tmp var/lib var/cache out old opt/python opt/packages
for name in bin sbin lib lib64; do ln -s "usr/$name" "$name"; done
read_only() { mount --bind "$1" "$2" && mount -o remount,bind,ro "$2"; }
read_only /usr usr
read_only "$python" opt/python
read_only "$packages" opt/packages
mount --bind "$staged/out" out
mount -t tmpfs -o mode=755 none dev
for name in null zero random urandom; do touch "dev/$name" && mount --bind "/dev/$name" "dev/$name"; done
touch dev/console out/console && mount --bind out/console dev/console
mount -t proc proc proc
read_only proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
ip link set lo up
systemd-sysusers --root="$new" "$new/etc/sysusers.d/spikeloop.conf"

pivot_root . old
umount -l /old
exec setpriv --bounding-set=-sys_time,-sys_module,-sys_boot,-sys_rawio,-mknod \
    env -i container=test SYSTEMD_UNIT_PATH=/etc/systemd/system \
    SYSTEMD_GENERATOR_PATH=/nowhere SYSTEMD_ENVIRONMENT_GENERATOR_PATH=/nowhere \
    /lib/systemd/systemd --system --unit=scenario.service
