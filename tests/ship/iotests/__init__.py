"""Runs the iotests of QEMU's source tree. docs/iotests.md is the manual."""
