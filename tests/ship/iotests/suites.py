"""Which iotests apply to which driver, and how a scratch copy of them is pointed at it."""

import re
import shutil
from dataclasses import dataclass
from pathlib import Path

from ..trees import qemu_source

HERE = Path(__file__).parent
CHAIN = "vmdk-chain"

# Python tests name local files whatever the protocol, so only shell tests can be on a volume.
ANY_PROTOCOL = r"^_supported_proto generic"
ANY_VMDK = r"(^_supported_fmt .*|\bsupported_fmts=[\[(][^\])]*)\b(vmdk|generic)\b"


@dataclass(frozen=True)
class Suite:
    name: str
    format: str
    on_volume: bool
    marks: tuple[str, ...]  # a test belongs if its text matches all of these

    @property
    def is_stock(self) -> bool:
        return self.format != CHAIN and not self.on_volume

    def tests(self) -> dict[str, str]:
        """Each test's path under the iotests' folder, by its name."""
        source = qemu_source() / "tests/qemu-iotests"
        files = [*source.glob("[0-9][0-9][0-9]"), *source.glob("tests/*")]
        return {
            file.name: str(file.relative_to(source))
            for file in sorted(files)
            if file.with_name(file.name + ".out").exists()
            and all(re.search(mark, file.read_text(), re.M) for mark in self.marks)
        }

    def prepare(self, scratch: Path) -> Path:
        """Returns the folder to run the tests from."""
        source = qemu_source() / "tests/qemu-iotests"
        if self.is_stock:
            return source
        copy = scratch / "tests/qemu-iotests"
        shutil.copytree(source, copy)
        for name in ("python", "scripts"):
            (scratch / name).symlink_to(qemu_source() / name)
        hooks = []
        if self.format == CHAIN:
            hooks.append("on_vmdk_chain.sh")
            for name in ("common.rc", "iotests.py", *self.tests().values()):
                (copy / name).write_text(_rename_driver((copy / name).read_text()))
        if self.on_volume:
            hooks.append("on_volume.sh")
        # One sed command there has an image's name between #s, and our URLs have one in them.
        text = (copy / "common.rc").read_text().replace("#$img_name#", r"#${img_name//#/\\#}#")
        (copy / "common.rc").write_text(text + "".join((HERE / h).read_text() for h in hooks))
        return copy


def _rename_driver(script: str) -> str:
    """Where "vmdk" is a driver it becomes ours, and where it ends a file's name it stays."""
    # What QEMU's driver cannot do (migrate), ours can.
    script = re.sub(r"^(_unsupported_fmt .*)\bvmdk\b", r"\1", script, flags=re.M)
    script = re.sub(r"(?<![\w.-])vmdk(?![\w.-])", CHAIN, script)
    return re.sub(r"\.\$(IMGFMT\b|\{IMGFMT\})", ".vmdk", script)


SUITES = {
    suite.name: suite
    for suite in (
        Suite("cluster-raw", "raw", True, (ANY_PROTOCOL, r"^_supported_fmt .*\b(raw|generic)\b")),
        Suite(
            "cluster-qcow2", "qcow2", True, (ANY_PROTOCOL, r"^_supported_fmt .*\b(qcow2|generic)\b")
        ),
        Suite("cluster-vmdk", CHAIN, True, (ANY_PROTOCOL, ANY_VMDK)),
        Suite("vmdk", CHAIN, False, (ANY_VMDK,)),
        Suite("auto", "qcow2", False, (r"^# group:.*\bauto\b",)),
    )
}
