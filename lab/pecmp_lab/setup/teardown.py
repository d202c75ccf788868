"""Removes a lab, from whatever state it is in. Every step may be cut short and repeated."""

import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from pecmp.errors import PecmpError
from pecmp_lab.processes import cgroups
from pecmp_lab.processes.daemons import Daemon
from pecmp_lab.registry import LabRecord, lab_folder, lab_state, locked, looks_like_a_lab
from pecmp_lab.setup import namespaces
from pecmp_lab.setup.remains import orphans, owns_its_cgroup

# A closed socket that still retransmits would keep its namespace alive for minutes.
_GIVE_UP_QUICKLY = {"net.ipv4.tcp_orphan_retries": 1}
_RECORD = {"lab.json", "lab.draft"}
GRACE = 3.0  # seconds that programs get to end by themselves


def remove_lab(folder: Path, cgroup: Path | None = None) -> bool:
    """Whether there was a lab to remove. `cgroup` tells a lab from a later one of its name."""
    with suppress(FileNotFoundError, NotADirectoryError), locked(folder):
        record = LabRecord.load(folder) or _orphan_in(folder)
        if record and cgroup not in (None, record.cgroup):
            return False
        _remove_parts(record or LabRecord(folder.name, folder, folder / "no-cgroup", "", ""))
        shutil.rmtree(folder)
        with suppress(OSError):  # other labs are in it
            folder.parent.rmdir()
        return True
    orphan = orphans(folder.parent).get(folder.name)
    if orphan is None or cgroup not in (None, orphan.cgroup):
        return False
    _end_processes(orphan)
    return True


def clear_remains(name: str) -> None:
    """Makes room for a lab, if all that is left of the last one with its name is dead."""
    folder = lab_folder(name)
    orphan = orphans(folder.parent).get(name)
    state = "broken" if orphan else lab_state(name) if looks_like_a_lab(folder) else None
    if state not in ("broken", "incomplete"):
        return
    record = orphan or LabRecord.load(folder)
    if record and cgroups.is_populated(record.cgroup):
        remedy = f"run `pecmp lab down --lab {name}`"
        raise PecmpError(f"lab {name} exists already, and is {state}", remedy=remedy)
    if record or state == "broken":  # a bare folder may be that of an `up` which has just begun
        remove_lab(folder, record.cgroup if record else None)


def ask_programs_to_end(record: LabRecord) -> None:
    """Users' programs may have files to finish. pecmp's own daemons have nothing to save."""
    groups = [record.node_cgroups]
    for daemon in Daemon.all_of(record).values():
        with suppress(OSError, ValueError):  # its file is gone or damaged
            if not " ".join(daemon.command[1:4]).startswith("-P -m pecmp_"):
                groups.append(daemon.cgroup)
    cgroups.ask_to_end(groups, GRACE)


def _orphan_in(folder: Path) -> LabRecord | None:
    """Where the record is lost, damaged or not yet written. It refuses what is no lab."""
    orphan = orphans(folder.parent).get(folder.name)
    if not looks_like_a_lab(folder) and not (orphan and orphan.namespaces.exists()):
        cause = f"{folder} is not a lab, so it was left alone"
        raise PecmpError(cause, remedy="check PECMP_LAB_DIR")
    return orphan


def _end_processes(record: LabRecord) -> None:
    if owns_its_cgroup(record):
        ask_programs_to_end(record)
        cgroups.remove(record.cgroup)
        record.short_cut.unlink(missing_ok=True)


def _remove_parts(record: LabRecord) -> None:
    if cgroups.own_cgroup().is_relative_to(record.cgroup):
        raise PecmpError(f"this command runs inside lab {record.name}", remedy="leave it first")
    (record.folder / "up").unlink(missing_ok=True)
    mounts = list(record.namespaces.glob("*"))
    for netns in mounts:
        with suppress(PecmpError):  # not mounted
            namespaces.set_sysctls(netns, _GIVE_UP_QUICKLY)
    _end_processes(record)
    for netns in mounts:
        namespaces.remove(netns)
    # The record goes last, so that a second attempt still knows this folder for a lab's.
    for entry in record.folder.iterdir():
        if entry.is_dir() and not entry.is_symlink():
            shutil.rmtree(entry)
        elif entry.name not in _RECORD:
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
