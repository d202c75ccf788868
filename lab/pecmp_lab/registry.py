"""Which labs exist. Each has a folder that names all it made, written before it is made."""

import fcntl
import json
import os
import re
from collections.abc import Iterator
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
    def controller(self) -> str:
        return self.outside_controller or f"unix:{self.folder / 'controller.sock'}"

    @property
    def endpoint(self) -> "Endpoint":
        from pecmp_runtime.endpoint import Endpoint

        return Endpoint(self.controller, Path(self.tls) if self.tls else None)

    @property
    def broker_socket(self) -> Path:
        return self.folder / "mqtt.sock"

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
        """None if the lab was stopped before it made anything but its folder."""
        try:
            saved = json.loads((folder / "lab.json").read_text())
        except FileNotFoundError:
            return None
        if saved["format"] != FORMAT:
            cause = f"another release of pecmp made lab {folder.name}"
            raise PecmpError(cause, remedy="use that one")
        fields = saved["fabric"], saved["datapath"], saved.get("controller"), saved.get("tls")
        return cls(folder.name, folder, Path(saved["cgroup"]), *fields, saved.get("routing"))


def labs_folder() -> Path:
    return Path(os.environ.get("PECMP_LAB_DIR") or "/run/pecmp-lab").absolute()


def lab_folder(name: str) -> Path:
    if not _NAME.fullmatch(name):
        remedy = "use up to 48 letters, digits and . _ -, starting with a letter or digit"
        raise InputError.of(f"{name!r} cannot name a lab", remedy)
    return labs_folder() / name


def default_name(fabric: str) -> str:
    return slug(fabric, 48).lstrip("_.-") or "lab"


def lab_names() -> list[str]:
    try:
        return sorted(filter(_NAME.fullmatch, os.listdir(labs_folder())))
    except FileNotFoundError:
        return []


def only_lab() -> str | None:
    """The lab that is meant when none is named."""
    names = lab_names()
    if len(names) > 1:
        raise InputError.of(f"several labs run ({', '.join(names)})", "name one with --lab")
    return next(iter(names), None)


def find_lab(name: str | None = None) -> LabRecord:
    """The running lab of that name, or the only one."""
    name = only_lab() if name is None else name
    if name is None:
        raise InputError.of("no lab runs", "start one with `pecmp lab up FILE`")
    folder = lab_folder(name)
    if not folder.exists():
        raise InputError.of(f"there is no lab {name!r}", "see `pecmp lab list`")
    record, state = LabRecord.load(folder), lab_state(name)
    if record is None or state != "up":
        remedy = "wait for it" if state == "busy" else f"run `pecmp lab down --lab {name}`"
        raise PecmpError(f"lab {name} is {state}", remedy=remedy)
    return record


def lab_state(name: str) -> str:
    """`up`; `busy` while it starts or stops; `incomplete` if either was cut short."""
    folder = lab_folder(name)
    if (folder / "up").exists():
        return "up"
    try:
        with locked(folder, fcntl.LOCK_SH | fcntl.LOCK_NB):
            return "incomplete"
    except (BlockingIOError, FileNotFoundError):
        return "busy"


def lab_summaries() -> list[dict[str, str | None]]:
    records = {name: LabRecord.load(lab_folder(name)) for name in lab_names()}
    return [
        {
            "name": name,
            "state": lab_state(name),
            "fabric": record.fabric if record else None,
            "datapath": record.datapath if record else None,
        }
        for name, record in records.items()
    ]


def claim(name: str) -> Path:
    """Makes the lab's folder, which no second caller can."""
    folder = lab_folder(name)
    while True:
        # The last lab to go removes the parent, and may do so between these two calls.
        with suppress(FileNotFoundError):
            with suppress(FileExistsError):
                folder.parent.mkdir(parents=True)
            try:
                folder.mkdir()
            except FileExistsError:
                remedy = f"choose another name with --lab, or run `pecmp lab down --lab {name}`"
                raise PecmpError(f"lab {name} exists already", remedy=remedy) from None
            return folder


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
