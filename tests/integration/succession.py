"""Three controller processes on a real etcd, whose leader dies or freezes in a rollout."""

import asyncio
import signal
import subprocess
import sys
from contextlib import aclosing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from pecmp_lab.waiting import PATIENCE, until
from pecmp_runtime.endpoint import Endpoint
from pecmp_runtime.operator import Operator, Unreachable
from tests.support import FABRICS

DOOMED = Path(__file__).with_name("doomed_controller.py")
FABRIC = FABRICS / "leaf-spine.yaml"


class Controllers:
    def __init__(self, folder, place):
        self.place, self._folder = place, folder
        self.addresses = [f"unix:{folder}/{name}" for name in "abc"]
        self.address = ",".join(self.addresses)
        self.processes = {}

    def start(self, address):
        command = [sys.executable, DOOMED, self._folder / "doom", "controller", "--listen", address]
        command += ["--store", str(self.place), "--store-tls", self.place.tls, "--fabric", FABRIC]
        command += ["--leader-lease", f"{self.place.lease}s", "--patience=60s", "--log-level=error"]
        self.processes[address] = subprocess.Popen(command)

    async def ready(self):
        async with (
            asyncio.timeout(PATIENCE),
            Operator(Endpoint(self.address)) as operator,
            aclosing(operator.follow()) as statuses,
        ):
            while not await anext(statuses):
                pass

    async def settled(self, operator, *, but=None):
        """The status, once every node runs the live version of a leader that has a standby."""
        async with asyncio.timeout(PATIENCE), aclosing(operator.follow()) as statuses:
            async for status in statuses:
                whole = status and status.converged and all(node.in_sync for node in status.nodes)
                if whole and status.leader != but and (but or status.standbys):
                    break
        return status

    async def strike(self, operator, blow, step):
        """Begins a change, and returns the status before it once the leader has been struck."""
        before, doom = await self.settled(operator), self._folder / "doom"
        doom.write_text(" ".join((blow, *step)))
        change = operator.undrain if before.drained else operator.drain
        self._change = asyncio.create_task(change("leaf1"))
        await until(lambda: not doom.exists(), f"the step {step}")
        return before

    async def revive(self, address, blow):
        [outcome] = await asyncio.gather(self._change, return_exceptions=True)
        assert isinstance(outcome, Unreachable), outcome
        assert "`pecmp history` will say whether" in str(outcome)
        if blow == "SIGSTOP":
            self.processes[address].send_signal(signal.SIGCONT)
        else:
            self.processes[address].wait()
            self.start(address)


@contextmanager
def running_controllers(place):
    with TemporaryDirectory(prefix="pecmp-") as folder:
        controllers = Controllers(Path(folder), place)
        try:
            for address in controllers.addresses:
                controllers.start(address)
            yield controllers
        finally:
            for process in controllers.processes.values():
                process.kill()
                process.wait()
