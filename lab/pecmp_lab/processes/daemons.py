"""A lab's background processes: starting and stopping each."""

import json
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Self

from pecmp.errors import PecmpError
from pecmp_lab.helpers import helper_command
from pecmp_lab.processes import cgroups
from pecmp_lab.registry import LabRecord, write_json
from pecmp_lab.waiting import PATIENCE, until

# -P keeps the caller's working directory out of a root process's import path.
PYTHON = (sys.executable, "-P", "-m")
READY_FILE = "{ready-file}"
"""Stands in a command for a file that the daemon writes once it serves."""


class Daemon:
    """All its state is in the lab's folder and cgroup, so any process can control it."""

    def __init__(self, record: LabRecord, name: str, group: str = "daemons") -> None:
        self.name = name
        folder = record.folder / group
        self._command_file = folder / f"{name}.json"
        self._ready_file = folder / f"{name}.ready"
        self.log_file = folder / f"{name}.log"
        self.cgroup = record.cgroup / group / name
        self._child: subprocess.Popen[bytes] | None = None

    @classmethod
    def define(cls, record: LabRecord, name: str, command: Sequence[object]) -> Self:
        daemon = cls(record, name)
        daemon.set_command(command)
        return daemon

    @classmethod
    def hidden(cls, record: LabRecord, name: str) -> Self:
        """One that stands in for hardware, and so is not among those that users stop and start."""
        return cls(record, name, "hardware")

    @classmethod
    def all_of(cls, record: LabRecord) -> dict[str, Self]:
        files = sorted(record.folder.glob("daemons/*.json"))
        return {file.stem: cls(record, file.stem) for file in files}

    @property
    def command(self) -> list[str]:
        return list(json.loads(self._command_file.read_text()))

    def set_command(self, command: Sequence[object]) -> None:
        self.cgroup.mkdir(parents=True, exist_ok=True)
        self._command_file.parent.mkdir(exist_ok=True)
        write_json(self._command_file, list(map(str, command)))

    @property
    def pid(self) -> int | None:
        """None unless it runs."""
        return min(cgroups.members(self.cgroup), default=None)

    @property
    def log(self) -> str:
        return self.log_file.read_text(errors="replace") if self.log_file.exists() else ""

    @property
    def metrics_url(self) -> str | None:
        """Where it serves metrics. The port changes at each start."""
        return self.announcement.get("metrics")

    @property
    def announcement(self) -> dict[str, Any]:
        """What it wrote to its ready file, if it still runs."""
        with suppress(FileNotFoundError):
            return dict(json.loads(self._ready_file.read_text())) if self.pid else {}
        return {}

    async def start(self, timeout: float = PATIENCE) -> None:
        """Returns once it serves."""
        if self.pid:
            raise PecmpError(f"{self.name} runs already")
        self._ready_file.unlink(missing_ok=True)
        command = [str(self._ready_file) if part == READY_FILE else part for part in self.command]
        with self.log_file.open("ab") as log:
            self._child = subprocess.Popen(
                helper_command("enter", self.cgroup, "", "", *command),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        announces = READY_FILE in self.command

        def serves() -> bool:
            self.check_alive()
            return self._ready_file.exists() if announces else self.pid is not None

        await until(serves, f"{self.name} to start", timeout)

    async def stop(self) -> None:
        """Asks it to end, with SIGTERM, and waits."""
        self.send_signal(signal.SIGTERM)
        await until(lambda: self.pid is None, f"{self.name} to stop")
        self.reap()

    async def kill(self) -> None:
        """Ends it with SIGKILL, as a crash would."""
        cgroups.kill(self.cgroup)
        self.reap()

    async def restart(self) -> None:
        """Kills it if it runs, and starts it again."""
        await self.kill()
        await self.start()

    def pause(self) -> None:
        self.send_signal(signal.SIGSTOP)

    def resume(self) -> None:
        self.send_signal(signal.SIGCONT)

    def send_signal(self, number: int) -> None:
        cgroups.send_signal(self.cgroup, number)

    def check_alive(self) -> None:
        if self._child and (code := self._child.poll()) is not None:
            log_tail = "\n".join(self.log.splitlines()[-20:])
            raise PecmpError(f"{self.name} exited with {code}; its log ends:\n{log_tail}")

    def reap(self) -> None:
        if self._child:
            self._child.kill()
            self._child.wait()
            self._child = None

    def forget(self) -> None:
        """Kills it and removes it from the lab."""
        cgroups.remove(self.cgroup)
        self.reap()
        self.remove_files()

    def remove_files(self) -> None:
        for file in (self._command_file, self._ready_file, self.log_file):
            file.unlink(missing_ok=True)
