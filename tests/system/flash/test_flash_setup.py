"""Options, configuration files, links between hosts, and what is wrong with them."""

import json
import socket
import struct

import pytest
from flash_rig import Rig

from harness.flash import cache_status, flash_hosts, wait_for_policy
from harness.paths import GiB, KiB, MiB
from harness.process import run, run_failing, run_json, wait_for
from harness.qmp import QmpError
from harness.volume import Volume


def test_bad_options_are_refused_with_their_cause(lab):
    rig = Rig(lab)
    (host,) = rig.hosts
    rig.volume.create("/shared", MiB, "zeroed")
    vm = lab.qemu(
        *rig.volume.blockdev("/vm/disk"),
        *rig.volume.blockdev("/shared", "shared", multi_writer=True),
        *("-blockdev", "driver=null-co,node-name=local"),
    )
    (lab.dir / "bad.conf").write_text("[host]\ndir_size = 1G\n")
    (lab.dir / "text").write_text("not a vault\n")
    for disk, options, words in [
        ("disk", {"size": MiB}, "size must be from 4 MiB"),
        ("disk", {"max_dirty": GiB}, "max-dirty must be from 4 KiB to size"),
        ("disk", {"destage_batch": 0}, "destage-batch must not be 0"),
        ("disk", {"peers": 9}, "peers must be from 0 to 8"),
        ("disk", {"candidates": [{"address": "kvm2:http"}]}, "'kvm2:http' is not an address"),
        ("disk", {"peers": 1, "tls_key": f"{lab.dir}/text"}, "fewer than 32 characters"),
        ("disk", {"config": f"{lab.dir}/bad.conf"}, r"line 2: \[host\] has no key 'dir_size'"),
        ("shared", {}, "others may write"),
        ("local", {"policy": "write-back"}, "needs vault=FILE"),
        ("local", {"vault": f"{lab.dir}/text"}, "not a flash cache's vault"),
    ]:
        with pytest.raises(QmpError, match=words):
            vm.qmp("blockdev-add", host.options(disk, **options))
    assert host.logs() == [] and (lab.dir / "text").read_text() == "not a vault\n"
    vm.qmp("blockdev-add", host.options("local"))
    with pytest.raises(QmpError, match="needs vault=FILE"):
        vm.qmp("flash-cache-set-policy", node_name="cache", policy="write-back")
    vm.qmp("blockdev-del", node_name="cache")
    assert host.logs() == []


@pytest.mark.parametrize("policy", ["write-through", "write-back"])
def test_a_disk_starts_uncached_on_a_flash_that_is_missing_or_full(lab, policy):
    rig = Rig(lab)
    (lab.dir / "text").write_text("not a folder\n")
    for options, words in [
        ({"dir": f"{lab.dir}/text"}, "Not a directory"),
        ({"size": 4096 * GiB}, "the folder is full"),
        ({"dir": f"{lab.dir}/missing"}, "missing: No such file"),
    ]:
        vm = rig.start(policy=policy, **options)
        assert words in wait_for_policy(vm, "uncached")["reason"] and words in vm.process.output()
        rig.write(vm, 5)
        assert rig.hosts[0].logs() == []
        if "missing" in words:
            (lab.dir / "missing").mkdir()
            vm.qmp("flash-cache-set-policy", node_name="cache", policy=policy)
            wait_for_policy(vm, policy)
        vm.quit()
    rig.check_disk()


def test_a_host_is_not_its_own_peer_under_any_name(lab):
    rig = Rig(lab, hosts=2)
    a, b = rig.hosts
    a.serve(), b.serve()
    (lab.dir / "link").symlink_to(a.dir)
    (a.dir / "vm1").mkdir()
    common = {"peers": 1, "config": str(a.dir / "flash.conf"), "address": "127.0.0.1:1"}
    for folder, name, words in [
        (lab.new_folder("second-flash"), "a", "a host called a has a copy already"),
        (lab.dir / "link", "alias", "this host's own flash"),
        (a.dir / "vm1", "alias", "this host's own flash"),
        (a.dir.parent, "alias", "this host's own flash"),
    ]:
        options = common | {"dir": str(folder), "host_name": name}
        vm = rig.start(a, candidates=[{"address": a.address}], **options)
        assert words in wait_for_policy(vm, "write-through")["reason"]
        vm.quit()
    vm = rig.start(a, candidates=[{"address": h.address} for h in rig.hosts], **options)
    assert [peer["host"] for peer in cache_status(vm)["replicas"]] == ["b"]


def crc32c(data):
    value = 0xFFFFFFFF
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ (0x82F63B78 if value & 1 else 0)
    return value ^ 0xFFFFFFFF


def test_a_log_that_is_newer_damaged_or_of_another_disk_is_kept_and_not_replayed(lab):
    rig = Rig(lab)
    (host,) = rig.hosts
    vm = rig.dirty_vm()
    rig.write(vm, 1)  # its frame says that all before it were flushed
    vm.kill()
    (log,) = host.logs()
    sound = log.read_bytes()

    newer = bytearray(sound)
    (length,) = struct.unpack_from("<I", newer, 12)
    struct.pack_into("<I", newer, 8, 2)
    struct.pack_into("<I", newer, length - 4, crc32c(newer[: length - 4]))
    damaged = sound[: 2 * MiB] + bytes(64 * KiB) + sound[2 * MiB + 64 * KiB :]
    for content, words in [(newer, "has version 2"), (damaged, "damaged at write")]:
        log.write_bytes(content)
        arguments = rig.arguments(host, replay_timeout_ms=0)
        assert words in run_failing("qemu-storage-daemon", *arguments)
        assert words in run_failing("vmfsctl", "flash", "replay", host.dir)
        (entry,) = run_json("vmfsctl", "flash", "status", "--json", host.dir)["logs"]
        assert words in entry["problem"] and rig.vault()["stale"]

    log.write_bytes(sound)
    run("vmfsctl", "flash", "replay", log)
    rig.check_disk()
    run("vmfsctl", "rm", rig.url)
    rig.volume.create("/vm/disk", 8 * MiB)
    rig.start().quit()
    log.write_bytes(sound)
    assert "a log of another disk" in run_failing("vmfsctl", "flash", "replay", host.dir)
    assert log.exists() and not any(rig.contents(rig.url))


def reason(vm):
    return cache_status(vm).get("reason", "")


def test_peers_are_chosen_by_fault_domain(lab):
    rig = Rig(lab, hosts=4)
    a, *others = rig.hosts
    domains = ["rack1", "rack2", "rack2"]
    candidates = [{"address": h.address, "domain": d} for h, d in zip(others, domains)]
    for host in others:
        host.serve()
    for placement, peers, allowed in [
        ("spread", 1, ["c", "d"]),
        ("remote", 2, ["cd"]),
        ("local", 1, ["b"]),
        ("local", 2, [""]),
    ]:
        vm = rig.start(a, peers=peers, placement=placement, domain="rack1", candidates=candidates)
        chosen = "".join(sorted(peer["host"] for peer in cache_status(vm)["replicas"]))
        assert chosen in allowed
        assert chosen or reason(vm).startswith("too few peers: 1 of 2")
        vm.quit()


def test_a_daemon_serves_only_those_who_have_the_key_and_only_within_its_limits(lab):
    rig = Rig(lab, hosts=2)
    a, b = rig.hosts
    b.serve("--replica-size", "8M")
    host, port = b.address.split(":")
    with socket.create_connection((host, port)) as plain:
        plain.sendall(struct.pack("<4sHBxQII", b"VFCP", 1, 9, 0, 0, 0))
        assert b"VFCP" not in plain.recv(100)

    other_key = lab.dir / "other.key"
    run("vmfsctl", "flash", "key", other_key)
    assert other_key.stat().st_mode & 0o077 == 0
    for options, words in [({"tls_key": str(other_key)}, "same key"), ({}, "does not fit")]:
        vm = rig.start(a, peers=1, **options)
        assert words in reason(vm) and cache_status(vm)["effective-policy"] == "write-through"
        vm.quit()
    assert b.logs() == []

    # Connections that never authenticate do not keep a real client out.
    idle = [socket.create_connection((host, port)) for _ in range(100)]
    vm = rig.start(a, peers=1, size=8 * MiB)
    assert cache_status(vm)["effective-policy"] == "write-back"
    for each in idle:
        each.close()
    assert b.daemon.terminate() == 0


def test_a_daemon_uses_only_the_luns_and_files_that_it_was_given(lab):
    rig = Rig(lab)
    a, b = flash_hosts(lab, 2)
    config = b.dir / "flash.conf"
    config.write_text(config.read_text().replace("allow =", "# allow ="))
    assert "nobody's peer" in b.serve().output()
    assert "has no LUN with the volume" in reason(rig.start(a, peers=1))
    options = {"policy": "write-back", "peers": 1, "vault": f"{lab.dir}/vault"}
    assert "may not use" in reason(lab.qemu(*a.cache({"driver": "null-co"}, **options)))


@pytest.mark.parametrize("place", ["file", "volume"])
def test_a_daemon_that_could_not_open_a_backing_image_is_no_peer(lab, place):
    rig = Rig(lab, hosts=2, form="qcow2")
    a, b = rig.hosts
    other = Volume.format(lab.lun("file"))
    base, words, remedy = {
        "file": (lab.dir / "base", "may not use", ["--allow", lab.dir / "base"]),
        "volume": (other.url("/base"), "has no LUN with the volume", ["--lun", other.lun]),
    }[place]
    run("qemu-img", "create", "-f", "raw", base, MiB)
    run("qemu-img", "rebase", "-u", "-b", base, "-F", "raw", rig.url)
    config = b.dir / "flash.conf"
    config.write_text(config.read_text().replace("allow =", "# allow ="))
    b.serve()
    vm = rig.start(a, peers=1)
    assert words in reason(vm) and cache_status(vm)["effective-policy"] == "write-through"
    assert b.daemon.terminate() == 0
    b.serve(*remedy)
    wait_for_policy(vm, "write-back")


def test_a_daemon_needs_a_key_and_listens_on_loopback_by_default(lab):
    folder = lab.new_folder("host") / "flash"
    assert "No such file" in run_failing("vmfsctl", "flash", "serve", folder)
    folder.mkdir()
    assert "tls-key or tls-certs" in run_failing("vmfsctl", "flash", "serve", folder)
    run("vmfsctl", "flash", "key", folder / "key")
    daemon = lab.spawn("vmfsctl", "flash", "serve", folder, "--tls-key", folder / "key")
    # If the port is taken, it says so.
    wait_for(lambda: "on 127.0.0.1:7461" in daemon.output(), "the daemon's address")


def make_certificates(folder, *hosts):
    def openssl(name, *words):
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        run("openssl", "req", "-x509", *key, "-subj", f"/CN={name}", *words)

    authority = [folder / "ca-cert.pem", folder / "ca-key.pem"]
    openssl("ca", "-out", authority[0], "-keyout", authority[1])
    for name in hosts:
        (folder / name).mkdir()
        (folder / name / "ca-cert.pem").write_bytes(authority[0].read_bytes())
        openssl(
            name,
            *("-CA", authority[0], "-CAkey", authority[1]),
            *("-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:false"),
            *("-out", folder / name / "cert.pem", "-keyout", folder / name / "key.pem"),
        )
    return [folder / name for name in hosts]


def test_links_work_with_certificates_of_one_authority(lab):
    rig = Rig(lab, hosts=2)
    a, b = rig.hosts
    ours, theirs = make_certificates(lab.new_folder("certs"), "a", "b")
    (stranger,) = make_certificates(lab.new_folder("certs"), "a")
    (stranger / "ca-cert.pem").write_bytes((ours / "ca-cert.pem").read_bytes())
    b.serve("--tls-certs", theirs)

    vm = rig.start(a, peers=1, tls_certs=str(stranger))
    assert reason(vm).startswith("too few peers")
    assert "TLS failed" in b.daemon.output()
    vm.quit()
    wait_for_policy(rig.start(a, peers=1, tls_certs=str(ours)), "write-back")


def test_qemu_img_converts_through_the_cache(lab):
    rig = Rig(lab, form="qcow2")
    source = lab.dir / "source"
    rig.expected[:] = rig.random.randbytes(len(rig.expected))
    source.write_bytes(rig.expected)
    disk = {"driver": "qcow2", "file": rig.volume.options("/vm/disk", "file")}
    node = rig.hosts[0].options(disk, policy="write-back", size=4 * MiB)
    run(
        "qemu-img",
        "convert",
        "-n",
        "-f",
        "raw",
        source,
        "-O",
        "flash-cache",
        f"json:{json.dumps(node)}",
    )
    rig.check_disk()
    assert rig.hosts[0].logs() == []
