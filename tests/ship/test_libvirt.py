"""docs/libvirt.md, under two real libvirtds."""

import json
import re
from xml.etree import ElementTree

from harness.paths import GiB
from harness.process import run, run_json
from ship.libvirt_host import LibvirtHost
from ship.pages import blocks, example
from ship.vms import AttachedGuest, install_linux

PAGE = "libvirt.md"
PASSWORD = "twelve-chars"

SERIALS = """<serials>
  <serial type='file'><source path='/run/guest/console'/></serial>
  <serial type='unix'><source mode='bind' path='/run/guest/serial'/></serial>
</serials>"""


def domain(lun):
    """The page's, made to fit a machine without KVM or a bridge."""
    (text,) = blocks(PAGE, "xml")
    root = ElementTree.fromstring(re.sub(r"iscsi://[^,]*", str(lun), text))
    root.set("type", "qemu")
    root.find("memory").text = "192"
    root.remove(root.find("cpu"))
    devices = root.find("devices")
    for name in ("interface", "serial"):
        devices.remove(devices.find(name))
    devices.extend(ElementTree.fromstring(SERIALS))
    return ElementTree.tostring(root, encoding="unicode")


def prepared_host(lab, name, packages, lun):
    host = LibvirtHost(lab, name, packages)
    (host.folder / "san.password").write_text(PASSWORD + "\n")
    (host.folder / "vm1.xml").write_text(domain(lun))
    host.sh(blocks(PAGE)[0])
    return host


def guest_writes(host):
    (node,) = json.loads(host.sh(example(PAGE, "query-scsi-stats")))["return"]
    (lengths,) = [
        each
        for each in node["histograms"]
        if (each["metric"], each["direction"]) == ("io-length", "write")
    ]
    return lengths["count"]


def test_the_documented_domain_runs_reports_migrates_and_is_restored(as_root, lab, packages):
    lun = lab.target("istgt", [GiB], chap=("kvm", PASSWORD)).luns[0]
    kvm1, kvm2 = (prepared_host(lab, name, packages, lun) for name in ("kvm1", "kvm2"))
    password = kvm1.folder / "san.password"
    login = ["--user", "kvm", "--password-file", password]
    run("vmfsctl", "format", lun, *login)
    url = f"vmfs:{lun}?user=kvm&password-secret=chap#/vm1/disk.vmdk"
    install_linux(lab, url, "--object", f"secret,id=chap,file={password}")

    def holders():
        locks = run_json("vmfsctl", "locks", "--json", lun, *login)
        return [(each["name"], each["host"]) for lock in locks for each in lock["holders"]]

    kvm1.sh(example(PAGE, "virsh define"))
    kvm1.sh(example(PAGE, "virsh start") + " --paused")
    serial = kvm1.guest_serial()
    kvm1.sh("virsh resume vm1")
    guest = AttachedGuest(serial, kvm1.process, kvm1.console)
    load = guest.start_workload("/data")
    assert kvm1.sh("stat -c %U /proc/$(cat /run/libvirt/qemu/vm1.pid)") == "libvirt-qemu\n"
    assert holders() == [("vm1", "kvm1")]

    before = guest_writes(kvm1)
    load.advance(200)
    assert guest_writes(kvm1) >= before + 100
    (status,) = json.loads(kvm1.sh(example(PAGE, "query-vmfs-cluster")))["return"]
    assert (status["lock"], status["lease"]["state"]) == ("exclusive", "live")
    assert "/vm1/disk.vmdk" in kvm1.sh(example(PAGE, "--hmp"))

    assert "is locked by vm1 (host kvm1" in kvm2.refuses("virsh create vm1.xml")

    kvm1.sh("echo 127.0.0.1 kvm2 >>/etc/hosts")
    kvm1.sh(example(PAGE, "virsh migrate").replace("qemu+ssh://kvm2/system", f"'{kvm2.uri}'"))
    guest.reattach(kvm2.guest_serial())
    assert kvm1.sh("virsh list --all --name").split() == []
    assert kvm2.sh("virsh domstate --reason vm1").strip() == "running (migrated)"
    assert holders() == [("vm1", "kvm2")]
    load.advance(200)
    assert guest_writes(kvm2) >= 100

    kvm2.sh(example(PAGE, "virsh save"))
    kvm2.sh(example(PAGE, "virsh restore"))
    guest.reattach(kvm2.guest_serial())
    load.advance(100)
    load.finish()
    kvm2.sh("virsh destroy vm1")
    assert holders() == []
    run("vmfsctl", "check", lun, *login)
