"""What is left of labs on this machine, whatever their records say.

A restart leaves a record without a lab, and `rm -r` a lab without a record. For the second case a
lab's cgroup is labelled with its folder.
"""

import os
import re
from contextlib import suppress
from pathlib import Path

from pecmp.errors import PecmpError
from pecmp_lab.processes import cgroups
from pecmp_lab.registry import LabRecord, lab_folder, lab_names, lab_state, labs_folder

_LABEL = "user.pecmp.lab"


def make_cgroup(record: LabRecord) -> None:
    record.cgroup.mkdir()
    with suppress(OSError):  # a sandbox may lack them, and only clean-up uses it
        os.setxattr(record.cgroup, _LABEL, _label(record.folder))


def owns_its_cgroup(record: LabRecord) -> bool:
    """Not if the record was copied from another lab's, or edited."""
    if not re.fullmatch(rf"pecmp-{re.escape(record.name)}-[0-9a-f]{{8}}", record.cgroup.name):
        return False
    with suppress(OSError):  # it is gone, or an earlier release made it
        folder = Path(os.fsdecode(os.getxattr(record.cgroup, _LABEL).partition(b" ")[2]))
        return folder == record.folder.resolve() or not folder.exists()
    return True


def orphans(parent: Path) -> dict[str, LabRecord]:
    """Stand-ins for the lost records of labs that were started in `parent`."""
    found = {}
    with suppress(PecmpError):  # there are no cgroups
        for cgroup in cgroups.find("pecmp-"):
            folder = parent / cgroup.name.removeprefix("pecmp-").rpartition("-")[0]
            with suppress(OSError):  # it has no label, or has just gone
                ours = os.getxattr(cgroup, _LABEL) == _label(folder)
                # A record comes before its cgroup and goes after it.
                if ours and LabRecord.load(folder) is None and cgroup.exists():
                    found[folder.name] = LabRecord(folder.name, folder, cgroup, "", "")
    return found


def known_labs() -> dict[str, str]:
    """The state of each lab of which anything exists."""
    states = {name: lab_state(name) for name in lab_names()}
    return dict(sorted((states | dict.fromkeys(orphans(labs_folder()), "broken")).items()))


def lab_summaries() -> list[dict[str, str | None]]:
    return [
        {
            "name": name,
            "state": state,
            "fabric": record.fabric if (record := LabRecord.load(lab_folder(name))) else None,
            "datapath": record.datapath if record else None,
        }
        for name, state in known_labs().items()
    ]


def _label(folder: Path) -> bytes:
    """With the mount namespace, since another container may use the same path."""
    return b"%d %b" % (os.stat("/proc/self/ns/mnt").st_ino, bytes(folder.resolve()))
