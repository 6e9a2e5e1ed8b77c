#!/usr/bin/env bash
# The first process of a make-believe host, in namespaces of its own: runs libvirtd there.
#
#   libvirt_host.sh FOLDER NAME LAYERS
#
# LAYERS go over /usr, and FOLDER holds all that the host writes.
set -euo pipefail
folder=$1 name=$2 layers=$3
if (($$ != 1)); then
    echo "this would mount over the machine's own folders; only libvirt_host.py may run it" >&2
    exit 1
fi

echo "$name" >/proc/sys/kernel/hostname
mkdir -p "$folder"/{etc,work,run/guest,var/{lib/libvirt,log/libvirt/qemu,cache},drivers}
mount -t overlay -o "lowerdir=$layers:/usr" overlay /usr
mount -t overlay -o "lowerdir=/etc,upperdir=$folder/etc,workdir=$folder/work" overlay /etc
mount --bind "$folder/run" /run
mount --bind "$folder/var" /var
ln -s ../run /var/run
# The machine's own control groups are none of its business.
mount -t tmpfs -o ro none /sys/fs/cgroup

getent group kvm >/dev/null || groupadd kvm
getent passwd libvirt-qemu >/dev/null || useradd --system --no-log-init --user-group libvirt-qemu
chown libvirt-qemu /run/guest
printf '127.0.0.1 %s\n' localhost "$name" >/etc/hosts
rm -rf /etc/libvirt /etc/iscsi
mkdir /etc/libvirt
cat >/etc/libvirt/libvirtd.conf <<END
auth_unix_ro = "none"
auth_unix_rw = "none"
host_uuid = "$(</proc/sys/kernel/random/uuid)"
END
cat >/etc/libvirt/qemu.conf <<END
cgroup_controllers = []
migration_address = "$name"
security_driver = "none"
stdio_handler = "file"
END

# Without the other drivers, it cannot touch the machine's network or devices.
ln -s /usr/lib/*/libvirt/connection-driver/libvirt_driver_qemu.so "$folder/drivers"
# This shell stays, to reap the emulators.
LIBVIRT_DRIVER_DIR=$folder/drivers /usr/sbin/libvirtd &
wait
