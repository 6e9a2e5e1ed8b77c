"""Writes the first inputs of the volume's fuzzers into the folder that is named."""

import struct
import sys
from pathlib import Path

URLS = [
    "vmfs:/srv/lun.img#/vm1/../base/disk.vmdk",
    "vmfs:iscsi://me@[::1]:3260/iqn.2001-05.com.example:a/1?portal=b:1&initiator-name=a%26b#/x",
    "vmfs:lun.img?span=other.img&read-held=on#/",
]


def main(folder: Path) -> None:
    for target in ("volume-url", "volume-metadata"):
        (folder / target).mkdir(parents=True, exist_ok=True)
    for index, url in enumerate(URLS):
        (folder / "volume-url" / str(index)).write_text(url)
    for record in range(200):
        edit = struct.pack("<HHB", record, 32 + record % 8 * 8, 2)
        (folder / "volume-metadata" / str(record)).write_bytes(edit)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
