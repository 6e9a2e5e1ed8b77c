"""What the scsi-stats tests share."""

from harness.process import run, run_failing, wait_for
from harness.qemu import blockdev

NULL = {"driver": "null-co", "size": 1 << 40}


def filtered(below=NULL, name="top", **options):
    return blockdev(driver="scsi-stats", node_name=name, file=below, **options)


def query(vm, node="top"):
    (entry,) = vm.qmp("query-scsi-stats", node_name=node)
    return entry


def control(vm, action, node="top", **arguments):
    vm.qmp("scsi-stats-control", action=action, node_name=node, **arguments)
    wait_for_trace(vm, node)


def wait_for_trace(vm, node="top"):
    """On a busy disk, a stopped trace's file may be closed after the command has returned."""
    wait_for(lambda: query(vm, node).get("trace", {}).get("state") != "finishing", "the trace")


def histogram(entry, metric, direction="all"):
    key = (metric, direction)
    (found,) = [one for one in entry["histograms"] if (one["metric"], one["direction"]) == key]
    return found


def filled(entry, metric, direction="all"):
    """The buckets that are not empty, by their limit or "over"."""
    found = histogram(entry, metric, direction)
    buckets = zip(found["limits"] + ["over"], found["counts"], strict=True)
    return {limit: count for limit, count in buckets if count}


def stats(*words, **options):
    return run("vmfsctl", "stats", *words, **options).stdout


def stats_error(*words):
    return run_failing("vmfsctl", "stats", *words)
