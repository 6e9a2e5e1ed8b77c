"""patches/ is a series that `git am` takes, as docs/qemu-releases.md relies on."""

import os
import shutil

import pytest

from harness.paths import ROOT
from harness.process import run
from ship.pages import example
from ship.trees import qemu_originals, qemu_source

PAGE = "qemu-releases.md"
SERIES = sorted((ROOT / "patches").iterdir())
GIT = {
    "GIT_CONFIG_GLOBAL": os.devnull,
    "GIT_CONFIG_NOSYSTEM": "1",
    **{
        f"GIT_{who}_{what}": "test" for who in ("AUTHOR", "COMMITTER") for what in ("NAME", "EMAIL")
    },
}


def sh(folder, command, project=ROOT):
    environment = os.environ | GIT | {"PROJECT": str(project)}
    return run("sh", "-ec", command, cwd=folder, env=environment).stdout


def patched_tree(folder, project):
    shutil.copytree(qemu_originals(), folder)
    sh(folder, "git init -q; git add .; git commit -qm release; git tag release")
    sh(folder, "git config apply.whitespace error")
    sh(folder, example(PAGE, "git am"), project)
    return folder


@pytest.fixture(scope="module")
def tree(module_lab):
    return patched_tree(module_lab.dir / "qemu", ROOT)


def test_each_patch_is_one_explained_commit(tree):
    assert all(patch.suffix == ".patch" for patch in SERIES)
    assert len({int(patch.name[:4]) for patch in SERIES}) == len(SERIES)
    messages = sh(tree, "git log --format=%B%x00 release..").split("\0")[:-1]
    assert len(messages) == len(SERIES)
    for message in messages:
        subject, _, body = message.strip().partition("\n\n")
        assert ": " in subject and len(subject) <= 72 and body, message


def test_git_makes_of_the_series_what_setup_builds(tree):
    changed = sh(tree, "git diff --name-only release").split()
    assert "block/meson.build" in changed
    for name in changed:
        assert (tree / name).read_bytes() == (qemu_source() / name).read_bytes(), name


def test_the_series_comes_back_out_of_git_unchanged(tree, lab):
    project = lab.new_folder("a project")
    sh(tree, example(PAGE, "git format-patch"), project)
    again = patched_tree(lab.dir / "again", project)
    history = "git log --format='%T %B' release.."
    assert sh(again, history) == sh(tree, history)
