"""Removes a lab, from whatever state it is in. Every step may be cut short and repeated."""

import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from pecmp.errors import PecmpError
from pecmp_lab.processes import cgroups
from pecmp_lab.registry import LabRecord, locked
from pecmp_lab.setup import namespaces

# A closed socket that still retransmits would keep its namespace alive for minutes.
_GIVE_UP_QUICKLY = {"net.ipv4.tcp_orphan_retries": 1}
_LAB_CONTENTS = {"lab.json", "lab.draft"}


def remove_lab(folder: Path, cgroup: Path | None = None) -> bool:
    """Whether there was a lab to remove. `cgroup` tells a lab from a later one of its name."""
    with suppress(FileNotFoundError), locked(folder):
        record = LabRecord.load(folder)
        if record is None:
            _check_unused(folder)
        elif cgroup in (None, record.cgroup):
            _remove_parts(record)
        else:
            return False
        shutil.rmtree(folder)
        with suppress(OSError):  # other labs are in it
            folder.parent.rmdir()
        return True
    return False


def _check_unused(folder: Path) -> None:
    if any(entry.name not in _LAB_CONTENTS for entry in folder.iterdir()):
        cause = f"{folder} is not a lab, so it was left alone"
        raise PecmpError(cause, remedy="check PECMP_LAB_DIR")


def _remove_parts(record: LabRecord) -> None:
    if cgroups.own_cgroup().is_relative_to(record.cgroup):
        raise PecmpError(f"this command runs inside lab {record.name}", remedy="leave it first")
    (record.folder / "up").unlink(missing_ok=True)
    mounts = list(record.namespaces.glob("*"))
    for netns in mounts:
        with suppress(PecmpError):  # not mounted
            namespaces.set_sysctls(netns, _GIVE_UP_QUICKLY)
    cgroups.remove(record.cgroup)
    for netns in mounts:
        namespaces.remove(netns)
    # The record goes last, so that a second attempt still knows this folder for a lab's.
    for entry in record.folder.iterdir():
        if entry.is_dir():
            shutil.rmtree(entry)
        elif entry.name not in _LAB_CONTENTS:
            entry.unlink()


class Janitor:
    """A process that removes the lab if its owner dies without doing so, as under SIGKILL."""

    def __init__(self, record: LabRecord) -> None:
        command = [sys.executable, "-P", "-m", __name__, record.folder, record.cgroup]
        self._process = subprocess.Popen(
            list(map(str, command)),
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            start_new_session=True,
        )

    def dismiss(self) -> None:
        with self._process:
            self._process.kill()


if __name__ == "__main__":
    sys.stdin.read()  # ends when the owner does
    remove_lab(Path(sys.argv[1]), Path(sys.argv[2]))
