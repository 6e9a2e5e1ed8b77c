#!/bin/busybox sh
# shellcheck shell=dash
# The guest's only process: runs each line from the second serial port as a command.
/bin/busybox --install -s /bin
export PATH=/bin
mkdir -p /dev /proc /sys /tmp /mnt /etc
mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t tmpfs tmp /tmp

modprobe virtio_pci
for device in /sys/bus/virtio/devices/*; do
    read -r kind <"$device/device"
    case $kind in
    0x0001) modprobe virtio_net ;;
    0x0002) modprobe virtio_blk ;;
    0x0008) modprobe scsi_mod scan=sync && modprobe -a sd_mod virtio_scsi ;;
    esac
done
# The kernel attaches SCSI disks in the background.
for disk in /sys/class/scsi_device/*/device; do
    [ -d "$disk" ] || continue
    read -r kind <"$disk/type"
    [ "$kind" = 0 ] || continue
    until [ -b "/dev/$(ls "$disk/block" 2>/dev/null)" ]; do usleep 10000; done
done

# A guest that booted from its disk starts this script again from there.
root=$(sed -n 's/.* root=\([^ ]*\).*/\1/p' /proc/cmdline)
if [ -n "$root" ] && [ ! -d /boot ]; then
    mount -t ext4 -o errors=panic "$root" /mnt
    exec switch_root /mnt /init
fi

exec </dev/ttyS1 >/dev/ttyS1
stty raw -echo
echo "@@status 0"
while read -r line; do
    (eval "$(printf %b "$line")") </dev/null 2>&1
    printf '\n@@status %s\n' $?
done
