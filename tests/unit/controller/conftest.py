import tempfile
from pathlib import Path

import pytest

from tests.unit.controller.rig import Rig, fabric


@pytest.fixture
def folder():
    """Shorter than tmp_path, which may not fit in a socket's address."""
    with tempfile.TemporaryDirectory(prefix="pecmp-") as name:
        yield Path(name)


@pytest.fixture
async def start_rig(folder):
    rigs = []

    async def start(topology=None, *, without=(), tls=None):
        rig = Rig(folder, topology or fabric(), tls)
        rigs.append(rig)
        await rig.start_controller()
        await rig.start_nodes(*(rig.topology.nodes.keys() - set(without)))
        await rig.converged()
        return rig

    yield start
    for rig in rigs:
        await rig.close()


@pytest.fixture
async def rig(start_rig):
    return await start_rig()
