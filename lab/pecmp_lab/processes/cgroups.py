"""Every process of a lab lives in a cgroup of the lab, which is how it is found and ended."""

import errno
import os
import re
import signal
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from pecmp.errors import PecmpError

_PATIENCE = 30.0
_OCTAL_ESCAPE = re.compile(r"\\([0-7]{3})")


def own_cgroup() -> Path:
    """The caller's cgroup v2 folder, wherever that hierarchy is mounted."""
    memberships = Path("/proc/self/cgroup").read_text().splitlines()
    own = [Path(line[3:]) for line in memberships if line.startswith("0::")]
    for line in Path("/proc/self/mountinfo").read_text().splitlines():
        if own and " - cgroup2 " in line:
            root, mount_point = (_unescape(part) for part in line.split()[3:5])
            if own[0].is_relative_to(root):
                return mount_point / own[0].relative_to(root)
    raise PecmpError("cgroup v2 is not mounted")


def find(prefix: str) -> Iterator[Path]:
    """The cgroups whose names begin so, without those beneath them."""
    own = own_cgroup()
    for folder, children, _ in os.walk(next(filter(os.path.ismount, (own, *own.parents)))):
        yield from (Path(folder, child) for child in children if child.startswith(prefix))
        children[:] = [child for child in children if not child.startswith(prefix)]


def is_populated(cgroup: Path) -> bool:
    try:
        return "populated 1" in (cgroup / "cgroup.events").read_text()
    except OSError:  # it is gone, or going
        return False


def ask_to_end(groups: Iterable[Path], grace: float) -> None:
    """Sends SIGTERM to all in and beneath `groups`, and waits for at most `grace` seconds."""
    busy = list(filter(is_populated, groups))
    for group in busy:
        for folder, _, _ in os.walk(group):
            send_signal(Path(folder), signal.SIGTERM)
            send_signal(Path(folder), signal.SIGCONT)
    deadline = time.monotonic() + grace
    while any(map(is_populated, busy)) and time.monotonic() < deadline:
        time.sleep(0.005)


def members(cgroup: Path) -> list[int]:
    try:
        return [int(pid) for pid in (cgroup / "cgroup.procs").read_text().split()]
    except FileNotFoundError:
        return []


def send_signal(cgroup: Path, number: int) -> None:
    for pid in members(cgroup):
        with suppress(ProcessLookupError):
            os.kill(pid, number)


def kill(cgroup: Path) -> None:
    """Kills every process in and beneath `cgroup`, and returns once they are gone."""
    deadline = time.monotonic() + _PATIENCE
    with suppress(FileNotFoundError):
        while is_populated(cgroup):
            if time.monotonic() > deadline:
                raise PecmpError(f"processes in {cgroup} do not die", remedy="try again later")
            (cgroup / "cgroup.kill").write_text("1")
            time.sleep(0.005)


def remove(cgroup: Path) -> None:
    deadline = time.monotonic() + _PATIENCE
    while cgroup.exists():
        kill(cgroup)
        try:
            for folder, _, _ in os.walk(cgroup, topdown=False):
                os.rmdir(folder)
        except OSError as error:
            # A process that was still starting has joined since the kill.
            if error.errno != errno.EBUSY or time.monotonic() > deadline:
                raise


def _unescape(path: str) -> Path:
    return Path(_OCTAL_ESCAPE.sub(lambda match: chr(int(match[1], 8)), path))
