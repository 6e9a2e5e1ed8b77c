"""Seeded failures on real targets, under a workload that verifies: scripts/torture.

    model    what a disk may hold
    load     random I/O over NBD, checked against the model
    host     one QEMU with the disk, behind its own failing network
    rounds   the failures
    main     the command
"""
