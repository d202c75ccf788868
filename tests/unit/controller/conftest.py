import tempfile
from pathlib import Path

import pytest

from tests.etcd import running_etcd
from tests.unit.controller.rig import Rig, fabric


@pytest.fixture
def folder():
    """Shorter than tmp_path, which may not fit in a socket's address."""
    with tempfile.TemporaryDirectory(prefix="pecmp-") as name:
        yield Path(name)


@pytest.fixture(scope="session")
def etcd():
    with running_etcd(1) as cluster:
        yield cluster


@pytest.fixture
def place(request, folder):
    """Where the store is: in a file, unless the test runs `on_both_stores`."""
    if getattr(request, "param", None) == "etcd":
        return request.getfixturevalue("etcd").place()
    return folder / "store.db"


@pytest.fixture
async def start_rig(folder, place):
    rigs = []

    async def start(topology=None, *, without=(), tls=None):
        rig = Rig(folder, topology or fabric(), tls, place)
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
