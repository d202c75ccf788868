"""The lab without asyncio."""

import asyncio
import threading

import pytest

from pecmp.errors import InputError, PecmpError
from pecmp_lab import Blackhole, BlockingLab
from pecmp_lab.processes.node import CommandError
from pecmp_lab.workloads import RequestResponse
from tests.support import FABRICS

FABRIC = FABRICS / "leaf-spine.yaml"


def test_every_part_of_a_lab_blocks(blocking_lab):
    lab = blocking_lab(FABRIC)
    h1, h2 = lab.hosts
    assert (h1, h1.run("uname", "-n").stdout) == (lab["h1"], "h1\n")
    assert h1.spawn("sh", "-c", "exit 3").wait() == 3
    with pytest.raises(CommandError, match="exited with 1"):
        h1.run("false")

    h2.start_server(lambda reader, writer: writer.write(b"hello"), 7)
    with h1.socket() as client:
        client.connect((h2.ipv4, 7))
        assert client.recv(5) == b"hello"

    with lab.running(RequestResponse(h1, h2, 64)) as load, lab.during(Blackhole("leaf1")) as fault:
        load.progress(size=2 * load.size)
    assert (bool(fault.victims()), lab.faults) == (True, {})

    with lab.operator() as operator:
        operator.drain("leaf2")
    assert lab.plan().topology.nodes["leaf2"].drained
    lab.daemons["controller"].kill()
    assert lab.daemons["controller"].pid is None


def test_only_the_one_who_started_a_lab_ends_it():
    threads = threading.active_count()
    with pytest.raises(InputError, match="there is no datapath"):
        BlockingLab.up(FABRIC, datapath="dpdk")
    with BlockingLab.up(FABRIC, datapath="none") as lab:
        with BlockingLab.attach(lab.name) as guest:
            program = guest["h1"].spawn("sleep", 600)
        assert program.returncode is not None
        assert lab.record.is_up
    assert (lab.record.folder.exists(), threading.active_count()) == (False, threads)
    with pytest.raises(PecmpError, match="the lab has been closed"):
        lab.heal()


@pytest.mark.parametrize("fixture", ["start_lab", "shared_lab"])
def test_a_lab_outlives_the_event_loop_that_started_it(request, fixture):
    lab = asyncio.run(request.getfixturevalue(fixture)(FABRIC, datapath="kernel"))
    assert asyncio.run(lab["h1"].run("uname", "-n")).stdout == "h1\n"


def test_an_operator_is_tied_to_no_event_loop(start_lab):
    async def version_in_a_block():
        async with operator:
            return (await operator.status()).version

    operator = asyncio.run(start_lab(FABRIC, agent=False)).operator()
    assert [asyncio.run(operator.status()).version for _ in range(2)] == [1, 1]
    assert [asyncio.run(version_in_a_block()) for _ in range(2)] == [1, 1]
