"""How the product reaches its users: packages, libvirt, other QEMUs and QEMU's own tests."""
