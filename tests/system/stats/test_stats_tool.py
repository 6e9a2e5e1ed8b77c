"""vmfsctl stats."""

import csv
import io
import json
import socket
from html.parser import HTMLParser

import pytest
from prometheus_client.parser import text_string_to_metric_families
from stats_helpers import NULL, filtered, query, stats, stats_error

from harness.process import free_port, wait_for
from harness.qemu import blockdev, virtio_blk, virtio_scsi

ODD_NAME = '<script>alert("x")</script> \\ =1+1'


def busy_vm(lab, name):
    vm = lab.qemu("-name", f"guest={name}", *filtered(), *virtio_blk("top", share_rw=True))
    vm.qmp("scsi-stats-control", action="reset")  # QEMU has read the partition table
    for index in range(20):
        vm.io("top", f"{'write' if index == 19 else 'read'} {index % 10 * 4}k 4k")
    vm.qmp("scsi-stats-control", action="stop")
    return vm


@pytest.fixture(scope="module")
def vms(module_lab):
    return busy_vm(module_lab, "plain"), busy_vm(module_lab, ODD_NAME)


@pytest.fixture
def capture(shared):
    return shared / "vscsistats" / "capture.csv"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("href", "src")]

    def handle_data(self, data):
        self.text += data


def test_csv_has_the_real_tools_titles_and_layout(vms, capture):
    def layout(text):
        rows = list(csv.reader(io.StringIO(text)))
        return [
            row[1] if row[0].isdigit() else (row[0], row[1:4:2] if len(row) > 2 else len(row))
            for row in rows
        ]

    text = stats("-p", "all", "-c", vms[0].spare_qmp)
    assert layout(text) == layout(capture.read_text())
    assert f"worldGroupID,{vms[0].process.pid},virtual disk handleID,8192 (top)\n" in text


def test_the_real_capture_comes_back_byte_for_byte(lab, capture):
    assert stats("-c", capture) == capture.read_text()
    saved = lab.dir / "saved.csv"
    rows = [row + [""] * (5 - len(row)) for row in csv.reader(io.StringIO(capture.read_text()))]
    with saved.open("w", encoding="utf-16", newline="") as file:
        csv.writer(file, delimiter=";", quoting=csv.QUOTE_ALL).writerows(rows)
    assert stats("-c", saved) == capture.read_text()
    page = Page(stats("--html", "-", saved))
    assert page.tags.count("svg") == 6 and "Small commands: 96%" in page.text


@pytest.mark.parametrize(
    "group, count",
    {
        "all": 16,
        "ioLength": 3,
        "seekDistance": 4,
        "outstandingIOs": 3,
        "latency": 3,
        "interarrival": 3,
    }.items(),
)
def test_p_chooses_histograms(vms, group, count):
    assert stats("-c", "-p", group, vms[0].spare_qmp).count("Histogram:") == count


def test_w_and_i_choose_among_several_sockets(vms):
    sockets = [vm.spare_qmp for vm in vms]

    def chosen(*words):
        return [entry["vm"] for entry in json.loads(stats("--json", *words, *sockets))]

    assert chosen() == chosen("-i", 8192) == chosen("-i", "top-device") == ["plain", ODD_NAME]
    assert chosen("-w", "plain", "-i", "top") == ["plain"]
    assert chosen("-w", vms[1].process.pid) == [ODD_NAME]
    assert "no VM called 'other'" in stats_error("-w", "other", *sockets)
    assert "no node, handle or device called 'nope'" in stats_error("-i", "nope", *sockets)


def test_json_is_what_qmp_returns(vms):
    (entry,) = json.loads(stats("--json", vms[0].spare_qmp))
    assert entry.items() >= query(vms[0]).items()


def test_prometheus_own_parser_reads_the_output(vms):
    text = stats("--prometheus", *(vm.spare_qmp for vm in vms))
    families = list(text_string_to_metric_families(text))
    assert len({family.name for family in families}) == len(families)
    samples = [one for family in families for one in family.samples if one.labels["vm"] == ODD_NAME]
    reads = {
        one.labels.get("le", one.name): one.value
        for one in samples
        if "io_length" in one.name and one.labels["direction"] == "read"
    }
    assert [reads[key] for key in ("4095", "4096", "+Inf")] == [0, 19, 19]
    assert reads["scsi_stats_io_length_bytes_sum"] == 19 * 4096


def test_the_report_is_self_contained_and_keeps_names_as_text(lab, vms):
    stats("--html", lab.dir / "report.html", *(vm.spare_qmp for vm in vms))
    html = (lab.dir / "report.html").read_text()
    page = Page(html)
    assert page.tags.count("svg") == 24 and "script" not in page.tags
    assert page.links == ["#disk0", "#disk1"] and "url(" not in html
    assert f"top of {ODD_NAME}" in page.text
    assert "40 KiB of flash would serve 47% of reads" in page.text


def test_watch_prints_again(vms):
    assert stats("--watch", 1, "--count", 2, vms[0].spare_qmp).count("I/O length (bytes)") == 2


def test_a_session_on_a_vm_that_has_no_filter(lab):
    disks = [*blockdev(NULL, node_name="a"), *blockdev(NULL, node_name="b")]
    vm = lab.qemu("-name", "vm1", *disks, *virtio_blk("a"), *virtio_scsi("b"))

    def states():
        rows = stats("-l", vm.spare_qmp).splitlines()[1:]
        return [row.split(maxsplit=6)[4:] for row in rows]

    assert states() == [["-", "a-device", "no filter"], ["-", "b-device", "no filter"]]
    assert "-s puts one in" in stats_error(vm.spare_qmp)
    stats("-s", vm.spare_qmp)
    assert states() == [[f"stats-{x}-device", f"{x}-device", "collecting"] for x in "ab"]
    vm.io("stats-a-device", "read 0 4k")
    assert "count,1\n" in stats("-c", "-r", "-i", "a-device", vm.spare_qmp)
    assert query(vm, "stats-a-device")["counters"]["reads"] == 0

    assert "choose one with -i" in stats_error("--trace-file", lab.dir / "t", vm.spare_qmp)
    stats("-s", "-t", vm.spare_qmp, cwd=lab.dir)
    assert len(list(lab.dir.glob("stats-?-device-*.trace"))) == 2
    stats("-x", "-t", "-i", "a-device", vm.spare_qmp)
    assert [row[2] for row in states()] == ["collecting", "tracing"]
    stats("-x", vm.spare_qmp)
    assert [row[2] for row in states()] == ["stopped", "stopped"]
    stats("--remove", vm.spare_qmp)
    assert [row[2] for row in states()] == ["no filter", "no filter"]


def test_s_finds_old_style_drives_and_leaves_a_cd_alone(lab):
    drives = ["-drive", f"file={lab.sparse_file(1 << 20)},format=raw,if=ide"]
    drives += ["-drive", f"file={lab.sparse_file(1 << 20)},format=raw,if=virtio"]
    vm = lab.qemu(*drives, "-cdrom", lab.sparse_file(1 << 20))

    def nodes():
        return sorted(entry["node-name"] for entry in vm.qmp("query-scsi-stats"))

    stats("-s", vm.spare_qmp)
    assert nodes() == ["stats-ide0-hd0", "stats-virtio0"]
    stats("-s", "-i", "ide1-cd0", vm.spare_qmp)
    stats("--remove", "-i", "virtio0", vm.spare_qmp)
    assert nodes() == ["stats-ide0-hd0", "stats-ide1-cd0"]
    vm.qmp("eject", device="ide1-cd0", force=True)
    assert nodes() == ["stats-ide0-hd0"]


def test_a_pretty_monitor_on_tcp_and_a_storage_daemon(lab):
    port = free_port()
    lab.qemu(*filtered(), "-qmp-pretty", f"tcp:127.0.0.1:{port},server=on,wait=off")
    daemon = lab.storage_daemon(*filtered(name="other"))
    entries = json.loads(stats("--json", f"tcp:127.0.0.1:{port}", f"unix:{daemon.spare_qmp}"))
    assert [entry["node-name"] for entry in entries] == ["top", "other"]


def test_sockets_that_do_not_serve_get_clear_errors(lab):
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(lab.dir / "dead"))
    assert f"{lab.dir}/dead: nothing listens there" in stats_error(lab.dir / "dead")
    assert "No such file" in stats_error(lab.dir / "missing")
    vm = lab.qemu("-monitor", f"unix:{lab.dir}/hmp,server=on,wait=off")
    wait_for((lab.dir / "hmp").exists, "the human monitor")
    assert "does not speak QMP" in stats_error(lab.dir / "hmp")
    assert "another client holds this monitor" in stats_error("--timeout", 1, vm.folder / "qmp")


def test_wrong_files_and_flags_get_clear_errors(lab, vms):
    saved, other = lab.dir / "saved.csv", lab.dir / "other"
    text = stats("-c", vms[0].spare_qmp)
    saved.write_text(text)
    assert "is a source" in stats_error("--html", saved, saved)
    assert saved.read_text() == text
    assert "cannot write" in stats_error("--html", lab.dir / "no" / "report.html", saved)
    assert "only a QMP socket" in stats_error("-r", saved)
    assert "not a scsi-stats trace" in stats_error("--export", "fio", saved)
    assert "cannot be used together" in stats_error("-s", "-x", saved)
    assert "name a QMP socket" in stats_error("-l")
    for content, words in [("", "is empty"), ("hello", "neither"), (text[:700], "line ")]:
        other.write_text(content)
        assert words in stats_error(other)
