"""Drives the built programs from outside, for the system tests, the benchmarks and the demo.

Start at `lab`: a Lab starts everything else, and ends it again.

    lab       scratch folders, and the owner of all that runs
    process   run() a program, a Process in the background, wait_for() a condition
    targets   private iSCSI targets, and the Lun that names one of their disks
    lio       Linux's own target, in a guest
    proxy     a network that cuts, stalls and delays
    array     an array that holds, refuses and misdirects commands, and counts them
    initiator another host that reserves the LUN
    qmp       the QMP client
    qemu      the emulator, qemu-storage-daemon and live migration
    guest     a Linux guest with a shell, and its verifying workload
    bench     the frame of scripts/bench

scripts/setup builds the programs, and scripts/setup-lab fetches the targets and the guest.
"""
