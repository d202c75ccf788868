"""The switch's program among other tools', by tc and by tcx."""

import asyncio
import socket
import subprocess
from contextlib import asynccontextmanager, closing

import pytest

from pecmp_runtime import bpf, netns
from pecmp_runtime.netlink import Netlink
from pecmp_switchemu import switch as switches
from tests.unit.agent.strangers import load_stranger
from tests.unit.switch.rig import needs_root
from tests.unit.switch.test_switch import all_to, network, until  # noqa: F401

pytestmark = [needs_root, pytest.mark.needs("tc")]

PORT = "down"


@pytest.fixture
def port(network, monkeypatch):  # noqa: F811
    monkeypatch.setattr(switches, "POLL_SECONDS", 0.05)
    with netns.entered(network.inside):
        netlink, ifindex = Netlink(), socket.if_nametoindex(PORT)
    with closing(netlink):
        yield Port(network, netlink, ifindex)


class Port:
    def __init__(self, rig, netlink, ifindex):
        self.network, self.ifindex, self.problems = rig, ifindex, []
        self._hook = bpf.Attachment("pecmp_switch", bpf.tc.INGRESS, netlink, rig.inside)

    def occupants(self):
        return self._hook.occupants(self.ifindex)

    def tc(self, line):
        with netns.entered(self.network.inside):
            subprocess.run(["tc", *line.split()], check=True)

    def accept_all(self, priority):
        self.tc(f"filter add dev {PORT} ingress pref {priority} u32 match u32 0 0 classid 1:1")

    async def is_led_by(self, hook):
        def leads():
            first = next(iter(self.occupants()), None)
            return first and first.name == "pecmp_switch" and (hook == "tc") == bool(first.filter)

        await until(leads)
        assert await self.network.forwarded() == ("up0", 1)
        assert [one.name for one in self.occupants()].count("pecmp_switch") == 1

    @asynccontextmanager
    async def watched(self):
        async with self.network.running("bpf", all_to(0)) as switch:
            watch = asyncio.create_task(switch.watch(lambda new: setattr(self, "problems", new)))
            yield
            watch.cancel()


@pytest.mark.skipif(not bpf.tcx.available(), reason="this kernel has no tcx")
async def test_it_stays_first_whatever_comes_and_goes(port, tmp_path):
    accept = load_stranger(tmp_path)["accept"]
    async with port.watched():
        for priority, hook in (50, "tc"), (1, "tcx"):
            port.accept_all(priority)
            assert port.occupants()[0].is_stranger
            await port.is_led_by(hook)
        port.tc(f"qdisc del dev {PORT} clsact")
        await port.is_led_by("tc")
        with netns.entered(port.network.inside):
            bpf.tcx.attach(accept, port.ifindex, bpf.tc.INGRESS)
        await port.is_led_by("tcx")
    async with port.watched():  # the next daemon finds it there
        await port.is_led_by("tcx")
        assert [one.name for one in port.occupants()] == ["pecmp_switch", "accept"]


async def test_without_tcx_a_filter_that_cannot_be_passed_is_reported(port, monkeypatch):
    monkeypatch.setattr(bpf.tcx, "available", lambda: False)
    port.tc(f"qdisc add dev {PORT} clsact")
    port.accept_all(1)
    cause = "down: another tool's u32 filter at priority 1 can take packets first"
    async with port.watched():
        await until(lambda: cause in [problem.cause for problem in port.problems])
        port.tc(f"filter del dev {PORT} ingress pref 1")
        await until(lambda: cause not in [problem.cause for problem in port.problems])
        await port.is_led_by("tc")
