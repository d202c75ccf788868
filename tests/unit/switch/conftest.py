import os

import pytest
import pytest_asyncio

from pecmp_runtime import netns
from tests.unit.switch.rig import BpfBench, ScapyBench


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def benches():
    if os.geteuid() != 0:
        pytest.skip("needs root")
    with netns.temporary() as namespace:
        both = {"bpf": BpfBench(namespace), "scapy": ScapyBench(namespace)}
        yield both
        for bench in both.values():
            await bench.datapath.close()


@pytest.fixture(params=["bpf", "scapy"])
def bench(request, benches):
    benches[request.param].install()
    return benches[request.param]
