"""A program that runs on a node."""

import os
import shlex
import signal
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from os import PathLike
from typing import IO

from pecmp.errors import PecmpError
from pecmp_lab.waiting import PATIENCE, until


class CommandError(PecmpError):
    """A program on a node exited with a code other than 0."""


class Process:
    """Output goes to files, so a program never blocks on a pipe that nobody reads."""

    def __init__(
        self,
        launcher: Sequence[str],
        command: Sequence[str],
        *,
        input: str | bytes = b"",
        env: Mapping[str, str] | None = None,
        cwd: str | PathLike[str] | None = None,
    ) -> None:
        self._shown = shlex.join(command)
        self._stdout, self._stderr = _scratch_file(), _scratch_file()
        with _scratch_file() as stdin:
            stdin.write(input.encode() if isinstance(input, str) else input)
            stdin.seek(0)
            self._popen = subprocess.Popen(
                [*launcher, *command],
                stdin=stdin,
                stdout=self._stdout,
                stderr=self._stderr,
                env={**os.environ, **(env or {})},
                cwd=cwd,
                start_new_session=True,
            )

    def __del__(self) -> None:
        self._stdout.close()
        self._stderr.close()

    @property
    def pid(self) -> int:
        return self._popen.pid

    @property
    def returncode(self) -> int | None:
        return self._popen.poll()

    @property
    def stdout(self) -> str:
        """All that it has written so far."""
        return _contents(self._stdout)

    @property
    def stderr(self) -> str:
        return _contents(self._stderr)

    async def wait(self, timeout: float = PATIENCE) -> int:
        await until(lambda: self.returncode is not None, f"`{self._shown}` to end", timeout)
        return self._popen.returncode

    async def wait_for_output(self, text: str, timeout: float = PATIENCE) -> None:
        """Waits until `text` has appeared on either stream."""

        def appeared() -> bool:
            ended = self.returncode is not None
            found = text in self.stdout or text in self.stderr
            if ended and not found:
                raise self.failure()
            return found

        await until(appeared, f"`{self._shown}` to print {text!r}", timeout)

    def send_signal(self, number: int) -> None:
        """Signals the program and the children in its process group."""
        if self.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self.pid, number)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)
        self._popen.wait()

    def failure(self) -> CommandError:
        output = (self.stdout + self.stderr)[-2000:].rstrip()
        return CommandError(f"`{self._shown}` exited with {self.returncode}\n{output}".rstrip())


def _scratch_file() -> IO[bytes]:
    return tempfile.TemporaryFile(buffering=0)


def _contents(file: IO[bytes]) -> str:
    size = os.fstat(file.fileno()).st_size
    return os.pread(file.fileno(), size, 0).decode(errors="replace")
