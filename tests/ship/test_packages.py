"""The Debian packages, in a clean Debian 12 that has the distribution's QEMU. In order."""

import os
import shutil
from pathlib import Path

import pytest

from harness.paths import BUILD, ROOT
from harness.process import PATIENCE, run
from ship.clean_root import CleanRoot
from ship.pages import example

PAGE = "install.md"
NEIGHBOURS = ["qemu-system-x86", "qemu-utils", "man-db", "bash-completion", "zsh", "systemd"]
PROGRAMS = sorted(program.name for program in (BUILD / "bin").glob("qemu-*"))


@pytest.fixture(scope="module")
def root(as_root, module_lab, packages):
    made = CleanRoot(BUILD / "ship/root", module_lab.dir, NEIGHBOURS)
    (module_lab.dir / "build/packages").mkdir(parents=True)
    for package in packages:
        shutil.copy(package, module_lab.dir / "build/packages")
    made.sh("apt-get update; " + example(PAGE, "apt install").replace("sudo ", "") + " -y")
    yield made
    shutil.rmtree(made.folder)


def test_the_distributions_qemu_is_untouched(root):
    assert root.sh("dpkg --verify qemu-system-x86 qemu-utils qemu-system-data seabios") == ""
    assert "Debian" in root.sh("qemu-img --version")
    assert "vmfs-cluster" not in root.sh("qemu-img --help")
    assert "vmfs-cluster" in root.sh("vmfs-qemu-img --help")
    assert root.sh("dpkg --verify vmfs-cluster vmfs-cluster-qemu") == ""


def test_each_program_has_a_man_page(root):
    assert "vmfsctl vmdk consolidate" in root.sh("man vmfsctl")
    for program in PROGRAMS:
        assert "vmdk-chain" in root.sh(f"man vmfs-{program}")
    assert "vmfs-cluster volumes" in root.sh("whatis vmfsctl")


def test_bash_and_zsh_find_the_completion(root):
    loader = ". /usr/share/bash-completion/bash_completion; __load_completion vmfsctl"
    assert "-F _vmfsctl" in root.sh(f"set +e; {loader}; complete -p vmfsctl")
    shutil.copy(Path(__file__).with_name("zsh_completions.zsh"), root.shared)
    for typed, completed in {
        "vmfsctl vmdk cons": "vmfsctl vmdk consolidate",
        "vmfsctl vmdk consolidate --int": "vmfsctl vmdk consolidate --into",
        "vmfsctl format --locking r": "vmfsctl format --locking reserve",
    }.items():
        assert root.sh(f"timeout {PATIENCE} zsh zsh_completions.zsh '{typed}'").strip() == completed


def test_the_flash_peers_unit_is_sound_and_not_enabled(root):
    assert root.sh("find /etc/systemd -name 'vmfs*'") == ""
    unit = "vmfs-flash@mnt-flash.service"
    assert root.sh(f"systemctl is-enabled {unit} || true") == "disabled\n"
    assert root.sh(f"systemd-analyze verify {unit} 2>&1") == ""
    start = root.sh("sed -n 's/^ExecStart=//p' /usr/lib/systemd/system/vmfs-flash@.service")
    assert "Usage: vmfsctl flash serve" in root.sh(f"{start.strip()} --help")
    assert "vmfsctl flash serve" in root.sh("man vmfsctl")
    root.sh(f"systemctl enable {unit}")  # for the purge to undo


def test_the_emulator_needs_none_of_the_distributions_qemu_or_firmware(root):
    root.sh("apt-get purge -y 'qemu-*' seabios ipxe-qemu; apt-get autoremove -y")
    assert not (root.folder / "usr/share/seabios").exists()
    devices = "-vga std -vnc unix:vnc -k de -nic user,restrict=on,model=virtio-net-pci"
    for machine in ("pc", "q35"):
        root.sh(f"echo quit | vmfs-qemu-system-x86_64 -M {machine} {devices} -S -monitor stdio")


def test_the_main_job_runs_on_the_installed_programs(root):
    """The demo's script and its target stay outside, as an operator and an array would."""
    launchers = root.shared / "bin"
    launchers.mkdir()
    root.write_launcher(launchers / "vmfsctl", "vmfsctl")
    for program in PROGRAMS:
        root.write_launcher(launchers / program, f"vmfs-{program}")
    assert not (root.folder / ROOT.relative_to("/")).exists()
    settings = {"NO_SETUP": "1", "VMFS_BIN": str(launchers), "TMPDIR": str(root.shared)}
    demo = run(ROOT / "scripts/demo", env=os.environ | settings, timeout=10 * PATIENCE)
    assert demo.stdout.endswith(" writes survived.\n")


def test_purging_leaves_nothing(root):
    root.sh(example(PAGE, "apt purge").replace("sudo ", "") + " -y")
    assert root.sh("find /usr /etc -name '*vmfs*'") == ""
