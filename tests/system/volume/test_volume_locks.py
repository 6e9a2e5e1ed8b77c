"""Who may have a file open, and many members at once."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.paths import KiB, MiB
from harness.process import run, run_failing, run_json
from harness.qmp import QmpError
from harness.volume import FAST_HEARTBEAT_MS, Volume, status


@pytest.fixture
def brisk_volume(lun):
    """A refusal takes one heartbeat, and a starved member still has seconds to spare."""
    return Volume.format(lun, heartbeat_ms=500)


def test_a_writer_keeps_out_writers_readers_and_deletes_by_name(lab, brisk_volume):
    volume = brisk_volume
    url = volume.create("/vm1/disk", MiB)
    vm = lab.qemu("-name", "web-7", *volume.blockdev("/vm1/disk"))
    vm.io("disk", "write -P 1 0 4k")
    for command in (
        ("qemu-io", "-f", "raw", "-c", "write 0 4k", url),
        ("qemu-io", "-f", "raw", "-r", "-c", "read 0 4k", url),
        ("qemu-img", "create", "-f", "raw", url, "1M"),
        ("vmfsctl", "rm", url),
        ("vmfsctl", "rm", "-r", volume.url("/vm1")),
    ):
        message = run_failing(*command)
        assert "locked by web-7" in message and f"pid {vm.process.pid}" in message
    vm.quit()
    volume.io("/vm1/disk", "read -P 1 0 4k")
    run("vmfsctl", "rm", url)
    volume.check()


def test_readers_share_and_keep_out_a_writer_until_the_last_has_gone(lab, brisk_volume):
    volume = brisk_volume
    url = volume.create("/base", MiB)
    readers = [
        lab.qemu(*volume.blockdev("/base", read_only=True, member_name=f"reader{n}"))
        for n in range(3)
    ]
    assert [status(vm)["lock"] for vm in readers] == ["shared"] * 3
    assert "reader" in run_failing("vmfsctl", "rm", url)
    for vm in readers[:2]:
        vm.quit()
    assert "reader2" in run_failing("qemu-io", "-f", "raw", "-c", "write 0 4k", url)
    readers[2].quit()
    volume.io("/base", "write 0 4k")


def test_reopening_changes_the_lock_and_a_refusal_changes_nothing(lab, brisk_volume):
    volume = brisk_volume
    volume.create("/disk", MiB)
    first = lab.qemu(*volume.blockdev("/disk"))
    first.io("disk", "write -P 3 0 4k")
    first.qmp("blockdev-reopen", options=[volume.options("/disk", read_only=True)])
    second = lab.qemu("-name", "second", *volume.blockdev("/disk", read_only=True))
    second.io("disk", "read -P 3 0 4k")

    with pytest.raises(QmpError, match="second"):
        first.qmp("blockdev-reopen", options=[volume.options("/disk")])
    assert status(first)["lock"] == "shared"
    second.quit()
    first.qmp("blockdev-reopen", options=[volume.options("/disk")])
    assert status(first)["lock"] == "exclusive"
    first.io("disk", "write 0 4k")


def test_two_nodes_of_one_qemu_cannot_both_write_a_file(lab, file_volume):
    file_volume.create("/disk", MiB)
    vm = lab.qemu(*file_volume.blockdev("/disk"))
    with pytest.raises(QmpError, match="/disk"):
        vm.qmp("blockdev-add", file_volume.options("/disk", "again"))
    vm.io("disk", "write 0 4k")
    assert status(vm)["lock"] == "exclusive"


def test_multi_writers_see_each_others_writes_and_keep_out_a_plain_writer(lab, brisk_volume):
    volume = brisk_volume
    url = volume.create("/quorum", 4 * MiB, "zeroed")
    one, two = [lab.qemu(*volume.blockdev("/quorum", multi_writer=True)) for _ in range(2)]
    assert status(one)["lock"] == status(two)["lock"] == "multi-writer"
    for writer, reader, pattern in ((one, two, 1), (two, one, 2)):
        writer.io("disk", f"write -P {pattern} 1M 2M")
        reader.io("disk", f"read -P {pattern} 1M 2M")
    one.io("disk", "write -z -u 1M 1M")
    two.io("disk", "read -P 0 1M 1M")
    two.io("disk", "write -P 3 1M 4k")
    one.io("disk", "read -P 3 1M 4k")
    assert "multi-writer use by" in run_failing("qemu-io", "-f", "raw", "-c", "write 0 4k", url)


@pytest.mark.parametrize("provision", ["thin", "thick"])
def test_multi_writer_wants_a_zeroed_file(lab, file_volume, provision):
    file_volume.create("/disk", 4 * MiB, provision)
    with pytest.raises(QmpError, match="zeroed"):
        lab.qemu().qmp("blockdev-add", file_volume.options("/disk", multi_writer=True))


def test_of_eight_that_race_for_a_file_exactly_one_gets_it(lab, brisk_volume):
    brisk_volume.create("/disk", MiB)

    def gets_it(vm):
        try:
            vm.qmp("blockdev-add", brisk_volume.options("/disk"))
        except QmpError as error:
            assert "locked by" in str(error)
            return False
        return True

    with ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(gets_it, [lab.storage_daemon() for _ in range(8)])) == 1


def test_eight_processes_create_write_and_delete_at_once(volume):
    run("vmfsctl", "mkdir", volume.url("/shared"))
    free = volume.free_bytes()

    def work(worker):
        chance, kept = random.Random(worker), {}
        for step in range(6):
            path, pattern = f"/shared/{worker}-{step}", worker * 8 + step + 1
            size = chance.choice([512, 8 * KiB, MiB, 3 * MiB])
            volume.create(path, size, chance.choice(["thin", "thick"]))
            volume.io(path, f"write -P {pattern} 0 {size}")
            kept[path] = f"read -P {pattern} 0 {size}"
            if step % 2:
                run("vmfsctl", "rm", volume.url(victim := chance.choice(sorted(kept))))
                del kept[victim]
        return kept

    with ThreadPoolExecutor(8) as pool:
        kept = {path: read for each in pool.map(work, range(8)) for path, read in each.items()}
    volume.check()
    listed = run_json("vmfsctl", "ls", "--json", volume.url("/shared"))
    assert {f"/shared/{entry['name']}" for entry in listed} == set(kept)
    for path, read in kept.items():
        volume.io(path, read)
    run("vmfsctl", "rm", "-r", volume.url("/shared"))
    assert volume.free_bytes() >= free


def test_after_kill_9_another_member_waits_takes_over_and_reads_every_flushed_write(lab, lun):
    volume = Volume.format(lun, heartbeat_ms=FAST_HEARTBEAT_MS)
    url = volume.create("/disk", 64 * MiB)
    vm = lab.qemu("-name", "doomed", *volume.blockdev("/disk"))
    spans = [f"-P {n + 1} {n * 1500}k 12k" for n in range(30)]
    for span in spans[:-1]:
        vm.io("disk", f"write {span}")
    vm.io("disk", "flush")
    vm.io("disk", f"write -f {spans[-1]}")
    vm.io("disk", "write 60M 4k")
    vm.kill()

    reads = [word for span in spans for word in ("-c", f"read -q {span}")]
    said = run("qemu-io", "-f", "raw", *reads, url).stderr
    assert "waiting" in said and "doomed" in said
    assert volume.report("members") == []
    volume.check()
