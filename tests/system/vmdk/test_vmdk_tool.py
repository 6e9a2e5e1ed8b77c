"""vmfsctl vmdk."""

import json

import pytest
from vmdk_disks import OURS, STOCK, THREE_LINKS, check, create, io, refusal, three_links

from harness.process import run, run_failing, run_json
from harness.qemu import blockdev


def names(folder):
    return sorted(path.name for path in folder.glob("*.vmdk"))


def test_tree_draws_chains_and_names_what_is_broken(lab):
    base, mid, top = three_links(lab.dir)
    create(lab.dir / "clone.vmdk", parent=base.name)
    drawn = run("vmfsctl", "vmdk", "tree", "--check", lab.dir).stdout
    assert [line.split(".vmdk")[0] for line in drawn.splitlines()] == [
        "base",
        "├── clone",
        "└── mid",
        "    └── top",
    ]

    io(mid, "write 0 512")
    (lab.dir / "clone-delta.vmdk").rename(lab.dir / "lost-delta.vmdk")
    (lab.dir / "bad.vmdk").write_text("# Disk DescriptorFile\nRW eight ZERO\n")
    (lab.dir / "loop.vmdk").write_text(
        "CID=1\nparentCID=1\nparentFileNameHint=loop.vmdk\nRW 1 ZERO"
    )
    done = run("vmfsctl", "vmdk", "tree", "--json", lab.dir, check=False)
    report = json.loads(done.stdout)
    problems = {link["name"]: " ".join(link["problems"]) for link in report["links"]}
    assert done.returncode == 1 and report["stray-files"] == ["lost-delta.vmdk"]
    assert problems["base.vmdk"] == problems["mid.vmdk"] == ""
    assert "needs a parent with CID" in problems["top.vmdk"]
    assert "clone-delta.vmdk" in problems["clone.vmdk"]
    assert "line 2" in problems["bad.vmdk"] and "cycle" in problems["loop.vmdk"]
    assert run_failing("vmfsctl", "vmdk", "tree", lab.dir).count("BROKEN") == 4


def test_info_shows_inherited_entries(lab):
    report = run_json("vmfsctl", "vmdk", "info", "--json", three_links(lab.dir)[-1])
    assert len(report["links"]) == 3 and report["database"]["ddb.adapterType"] == "buslogic"


def test_mend_accepts_a_changed_or_renamed_parent(lab):
    base, mid, top = three_links(lab.dir)
    io(base, "write -P 1 1M 512")
    assert "vmfsctl vmdk mend" in refusal(top)
    run("vmfsctl", "vmdk", "mend", mid)
    io(top, *THREE_LINKS)
    base.rename(lab.dir / "renamed.vmdk")
    assert "base.vmdk" in run_failing("vmfsctl", "vmdk", "mend", mid)
    run("vmfsctl", "vmdk", "mend", mid, "--parent", "renamed.vmdk")
    io(top, *THREE_LINKS, driver=STOCK)


@pytest.mark.parametrize("subformat", ["vmfs", "monolithicSparse"])
def test_consolidate_leaves_one_disk(lab, subformat):
    base, mid, top = three_links(lab.dir, subformat)
    run("qemu-img", "resize", "-f", OURS, top, "99M")
    io(top, "write -P 9 98M 512", "write -z 1M 512")
    run("vmfsctl", "vmdk", "consolidate", top)
    assert all(name.startswith("base") for name in names(lab.dir))
    check(base)
    io(base, "read -P 9 98M 512", "read -P 0 1M 512", *THREE_LINKS[2:], driver=STOCK)


def test_consolidate_keeps_children_and_spares_siblings(lab):
    base, mid, top = three_links(lab.dir, "monolithicSparse")
    clone = create(lab.dir / "clone.vmdk", parent=base.name)
    above = create(lab.dir / "above.vmdk", parent=top.name)
    message = run_failing("vmfsctl", "vmdk", "consolidate", top, "--into", base.name)
    assert "other links depend on base.vmdk" in message
    run("vmfsctl", "vmdk", "consolidate", top)
    assert names(lab.dir) == ["above.vmdk", "base.vmdk", "clone.vmdk", "mid.vmdk"]
    io(above, *THREE_LINKS, driver=STOCK)
    io(clone, "read -P 1 0 512", "read -P 0 2M 512")


def test_a_running_vms_files_are_left_alone(lab):
    base, mid, top = three_links(lab.dir)
    lab.qemu(*blockdev(driver=OURS, node_name="d", file={"driver": "file", "filename": str(top)}))
    before = {path: path.read_bytes() for path in lab.dir.glob("*.vmdk")}
    for command in ("consolidate", "mend"):
        assert "in use" in run_failing("vmfsctl", "vmdk", command, mid)
    assert before == {path: path.read_bytes() for path in lab.dir.glob("*.vmdk")}
