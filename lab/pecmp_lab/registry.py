"""Which labs exist. Each has a folder that names all it made, written before it is made."""

import fcntl
import json
import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pecmp.errors import InputError, PecmpError
from pecmp.names import slug
from pecmp_lab.helpers import helper_command

if TYPE_CHECKING:
    from pecmp.plan import Plan
    from pecmp_runtime.endpoint import Endpoint

FORMAT = 1
_LONGEST_FOLDER = 400  # SQLite takes a path of up to 512 bytes
_LONGEST_SOCKET_FOLDER = 107 - len("/controller.sock")
_ATTEMPTS = 10
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,47}")


@dataclass(frozen=True)
class LabRecord:
    name: str
    folder: Path
    cgroup: Path
    fabric: str
    datapath: str
    outside_controller: str | None = None  # the address of one that is not the lab's own
    tls: str | None = None
    routing: str | None = None

    @property
    def is_up(self) -> bool:
        return (self.folder / "up").exists() and self.cgroup.exists()

    def is_whole(self) -> bool:
        """Whether every node still has its cgroup and its namespace."""
        mounted = os.stat("/proc/self/ns/net").st_dev
        try:
            nodes = [entry.name for entry in os.scandir(self.node_cgroups) if entry.is_dir()]
            return {(self.namespaces / node).stat().st_dev for node in nodes} == {mounted}
        except FileNotFoundError:
            return False

    @property
    def short_cut(self) -> Path:
        """Links to the folder, if its path is too long for a Unix socket."""
        return Path("/run", f"pecmp-lab-{self.cgroup.name[-8:]}")

    @property
    def sockets(self) -> Path:
        return self.folder if len(bytes(self.folder)) <= _LONGEST_SOCKET_FOLDER else self.short_cut

    @property
    def controller(self) -> str:
        return self.outside_controller or f"unix:{self.sockets / 'controller.sock'}"

    @property
    def endpoint(self) -> "Endpoint":
        from pecmp_runtime.endpoint import Endpoint

        return Endpoint(self.controller, Path(self.tls) if self.tls else None)

    @property
    def broker_socket(self) -> Path:
        return self.sockets / "mqtt.sock"

    @property
    def broker(self) -> str:
        """The embedded broker, as `--mqtt` takes it."""
        return f"unix:{self.broker_socket}"

    @property
    def plan_file(self) -> Path:
        """The plan that the lab started with. Its topology is what is wired."""
        return self.folder / "plan.json"

    @property
    def hosts_file(self) -> Path:
        return self.folder / "hosts"

    @property
    def namespaces(self) -> Path:
        return self.folder / "netns"

    @property
    def routes(self) -> Path:
        return self.folder / "routes"

    @property
    def node_cgroups(self) -> Path:
        return self.cgroup / "nodes"

    def netns(self, node: str) -> Path:
        return self.namespaces / slug(node)

    def node_cgroup(self, node: str) -> Path:
        return self.node_cgroups / slug(node)

    def node_tools(self, node: str) -> Path:
        """If it exists, it comes first in the PATH of the node's programs."""
        return self.folder / "nodes" / slug(node) / "bin"

    def launcher(self, node: str) -> list[str]:
        """What to put before a command to run it on a node."""
        return helper_command("enter", self.node_cgroup(node), self.netns(node), self.hosts_file)

    def first_plan(self) -> "Plan":
        from pecmp import planfile

        return planfile.loads(self.plan_file.read_text(), str(self.plan_file))

    def mark_up(self) -> None:
        (self.folder / "up").touch()

    def save(self) -> None:
        fields = {"cgroup": str(self.cgroup), "fabric": self.fabric, "datapath": self.datapath}
        fields |= {"routing": self.routing} if self.routing else {}
        outside = {"controller": self.outside_controller, "tls": self.tls}
        write_json(self.folder / "lab.json", {"format": FORMAT, **fields, **outside})

    @classmethod
    def load(cls, folder: Path) -> Self | None:
        """None if the record is not yet written, lost or damaged."""
        try:
            saved = json.loads((folder / "lab.json").read_text())
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return None
        if not isinstance(saved, dict) or not {"format", "cgroup"} <= saved.keys():
            return None
        if saved["format"] != FORMAT:
            cause = f"another release of pecmp made lab {folder.name}"
            raise PecmpError(cause, remedy="use that one")
        fields = saved["fabric"], saved["datapath"], saved.get("controller"), saved.get("tls")
        return cls(folder.name, folder, Path(saved["cgroup"]), *fields, saved.get("routing"))


def labs_folder() -> Path:
    folder = Path(os.environ.get("PECMP_LAB_DIR") or "/run/pecmp-lab").absolute()
    if len(bytes(folder)) > _LONGEST_FOLDER or max(map(len, bytes(folder).split(b"/"))) > 255:
        remedy = f"give up to {_LONGEST_FOLDER} bytes, and up to 255 between two slashes"
        raise InputError.of("PECMP_LAB_DIR is too long", remedy)
    if "{node}" in str(folder):
        raise InputError.of("PECMP_LAB_DIR holds {node}, which daemons fill in", "choose another")
    return folder


def lab_folder(name: str) -> Path:
    if not _NAME.fullmatch(name):
        remedy = "use up to 48 letters, digits and . _ -, starting with a letter or digit"
        raise InputError.of(f"{name!r} cannot name a lab", remedy)
    return labs_folder() / name


def default_name(fabric: str) -> str:
    return slug(fabric, 48).lstrip("_.-") or "lab"


def lab_names() -> list[str]:
    parent = labs_folder()
    try:
        names = sorted(filter(_NAME.fullmatch, os.listdir(parent)))
    except FileNotFoundError:
        return []
    except OSError as error:
        raise _unusable(error) from error
    return [name for name in names if looks_like_a_lab(parent / name)]


def only_lab(names: Collection[str]) -> str | None:
    """The lab that is meant when none is named."""
    if len(names) > 1:
        raise InputError.of(f"several labs run ({', '.join(names)})", "name one with --lab")
    return next(iter(names), None)


def find_lab(name: str | None = None) -> LabRecord:
    """The running lab of that name, or the only one."""
    if name is None:
        names = lab_names()
        name = only_lab([one for one in names if lab_state(one) in ("up", "busy")] or names)
    if name is None:
        raise InputError.of("no lab runs", "start one with `pecmp lab up FILE`")
    folder = lab_folder(name)
    if not folder.is_dir():
        raise InputError.of(f"there is no lab {name!r}", "see `pecmp lab list`")
    record, state = LabRecord.load(folder), lab_state(name)
    if record is None or state != "up":
        remedy = "wait for it" if state == "busy" else f"run `pecmp lab down --lab {name}`"
        raise PecmpError(f"lab {name} is {state}", remedy=remedy)
    return record


def lab_state(name: str) -> str:
    """`up`; `busy` while it starts or stops; `incomplete` if either was cut short; `broken` if it
    was up, and its namespaces, its cgroup or its record have gone.
    """
    folder = lab_folder(name)
    if (record := LabRecord.load(folder)) and record.is_up and record.is_whole():
        return "up"
    try:
        with locked(folder, fcntl.LOCK_SH | fcntl.LOCK_NB):
            if not (folder / "up").exists():
                return "incomplete"
            record = LabRecord.load(folder)  # it may have come up since
            return "up" if record and record.is_whole() else "broken"
    except (BlockingIOError, FileNotFoundError):
        return "busy"


def looks_like_a_lab(folder: Path) -> bool:
    """Also one that has made nothing yet, and one whose record is damaged."""
    try:
        entries = set(os.listdir(folder))
        if entries <= {"lab.draft"} or entries >= {"lab.json", "plan.json", "netns"}:
            return True
        return LabRecord.load(folder) is not None
    except OSError:
        return False


def claim(name: str) -> Path:
    """Makes the lab's folder, which no second caller can."""
    folder = lab_folder(name)
    for _ in range(_ATTEMPTS):
        try:
            with suppress(FileExistsError):
                folder.parent.mkdir(parents=True)
            folder.mkdir()
            return folder
        except FileExistsError:
            remedy = f"choose another name with --lab, or run `pecmp lab down --lab {name}`"
            raise PecmpError(f"lab {name} exists already", remedy=remedy) from None
        except OSError as error:
            failure = error  # the last lab to go removes the parent, and may just have done so
    raise _unusable(failure)


def _unusable(error: OSError) -> InputError:
    cause = f"cannot keep labs in {labs_folder()} ({error.strerror})"
    return InputError.of(cause, "set PECMP_LAB_DIR to a folder that can be written")


@contextmanager
def locked(folder: Path, mode: int = fcntl.LOCK_EX) -> Iterator[None]:
    """Held while a lab starts or stops. The kernel releases it if the holder is killed."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, mode)
        if not os.path.samestat(os.fstat(descriptor), folder.stat()):
            raise FileNotFoundError(f"{folder} now belongs to another lab")
        yield
    finally:
        os.close(descriptor)


def write_json(path: Path, document: Any) -> None:
    temporary = path.with_suffix(".draft")
    temporary.write_text(json.dumps(document))
    temporary.replace(path)
