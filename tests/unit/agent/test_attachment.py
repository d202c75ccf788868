"""The agent's programs among other tools', by tcx and by tc, in a namespace of their own."""

import os
import socket
import subprocess
from contextlib import asynccontextmanager, closing
from dataclasses import replace

import pytest

from pecmp.compiler import compile_fabric
from pecmp.formats import load_fabric
from pecmp_agent.bpf import programs
from pecmp_agent.host import open_host
from pecmp_agent.settings import Settings
from pecmp_lab.processes import cgroups
from pecmp_lab.waiting import until
from pecmp_runtime import bpf, netns
from pecmp_runtime.bpf.cgroup import Hook
from pecmp_runtime.device import BankLabel
from pecmp_runtime.netlink import Netlink
from tests.support import FABRICS
from tests.unit.agent.strangers import load_stranger

pytestmark = pytest.mark.needs("ip", "tc")

TABLE = compile_fabric(load_fabric(FABRICS / "leaf-spine.yaml").topology).table("h1")
(PORT,) = TABLE.ports
NIC = "eth0"  # not the port's name, so it is found by route
FIRST = BankLabel(1, 11)
ACCEPT_ALL = "u32 match u32 0 0 classid 1:1"
ETH_P_IP = 0x0800


class Machine:
    def __init__(self, namespace, cgroup):
        self.namespace, self.cgroup = namespace, cgroup

    def run(self, *lines):
        with netns.entered(self.namespace):
            return "".join(subprocess.check_output(line.split(), text=True) for line in lines)

    def lay_cable(self):
        self.run(
            f"ip link add {NIC} type veth peer far",
            *(f"ip link set {name} up" for name in ("lo", "far", NIC)),
            f"ip address add {TABLE.ipv4}/32 dev {NIC}",
            f"ip neighbour add {PORT.peer_ipv4} lladdr 02:00:00:00:00:01 dev {NIC}",
            f"ip route add default via {PORT.peer_ipv4} dev {NIC} onlink",
        )

    def attach(self, attach, program, *place):
        with netns.entered(self.namespace):
            attach(program, socket.if_nametoindex(NIC), bpf.tc.EGRESS, *place)

    def is_marking(self):
        """Whether the program sees a packet: it then clears a DSCP that is a code point."""
        with netns.entered(self.namespace):
            sender, wire = socket.socket(type=socket.SOCK_DGRAM), socket.socket(*RAW)
            with sender, wire:
                wire.bind(("far", ETH_P_IP))
                wire.settimeout(10)
                sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, CODE_POINT << 2)
                sender.sendto(b"sample", (str(TABLE.routes[0].prefixes[0][0]), 7))
                while not (packet := wire.recv(200)).endswith(b"sample"):
                    pass
        return not packet[1]

    def programs_on(self, cgroup):
        return [one.name for hook in Hook for one in bpf.cgroup.attached(cgroup, hook)]

    @asynccontextmanager
    async def agent(self, table=TABLE, cgroup=None):
        async with open_host("h1", self.namespace, cgroup or self.cgroup, Settings()) as host:
            await host.stage(0, FIRST, table)
            await host.commit(0)
            yield host


RAW = socket.AF_PACKET, socket.SOCK_DGRAM
CODE_POINT = TABLE.selectors.codes[0][1]


@pytest.fixture(scope="module")
def stranger(lab_support, tmp_path_factory):
    return load_stranger(tmp_path_factory.mktemp("stranger"))


@pytest.fixture(params=["tcx", "tc"])
def hook(request, monkeypatch):
    if request.param == "tc":
        monkeypatch.setattr(bpf.tcx, "available", lambda: False)
    elif not bpf.tcx.available():
        pytest.skip("this kernel has no tcx")
    return request.param


@pytest.fixture
def machine(lab_support):
    top = cgroups.own_cgroup() / f"pecmp-test-{os.getpid()}"
    (top / "first").mkdir(parents=True)
    with netns.temporary() as namespace:
        machine = Machine(namespace, top / "first")
        machine.lay_cable()
        yield machine
    cgroups.remove(top)


def causes(host):
    return [problem.cause for problem in host.upkeep.problems]


async def test_it_overtakes_other_tools_and_replaces_none(machine, hook, stranger):
    machine.run(
        f"tc qdisc add dev {NIC} clsact", f"tc filter add dev {NIC} egress pref 100 {ACCEPT_ALL}"
    )
    async with machine.agent() as host:
        assert machine.is_marking()
        machine.attach(bpf.tc.attach, stranger["accept"], 1)  # where Cilium puts its own
        if hook == "tcx":
            machine.attach(bpf.tcx.attach, stranger["accept"])
        assert not machine.is_marking()
        await until(machine.is_marking, "the repair")
        assert causes(host) == []
        company = host.datapath.programs.company(host.datapath.ifindexes(0)[0])
    filters = ["bpf filter at priority 1", "u32 filter at priority 100"]
    assert list(dict.fromkeys(company)) == ["tcx program 'accept'"] * (hook == "tcx") + filters


async def test_it_comes_back_when_its_qdisc_interface_or_cgroup_has_gone(machine, hook):
    async with machine.agent() as host:
        machine.run(f"tc qdisc replace dev {NIC} clsact", f"tc qdisc del dev {NIC} clsact")
        await until(machine.is_marking, "a new qdisc")
        machine.run(f"ip link del {NIC}")
        missed = ["no route shows which interface leads to tor1"]
        await until(lambda: causes(host) == missed, "the interface to be missed")
        machine.lay_cable()
        await until(machine.is_marking, "the new interface")
        machine.cgroup.rmdir()
        await until(lambda: "cannot open cgroup" in "".join(causes(host)), "the cgroup's loss")
        machine.cgroup.mkdir()
        await until(lambda: not causes(host), "the new cgroup")
    assert machine.programs_on(machine.cgroup) == ["pecmp_ingress", "pecmp_sockets"]


@pytest.mark.parametrize(
    ("obstacle", "cause"),
    [
        ([f"tc qdisc add dev {NIC} ingress"], "a plain `ingress` qdisc"),
        (
            [
                f"tc qdisc add dev {NIC} clsact",
                f"tc filter add dev {NIC} egress pref 1 {ACCEPT_ALL}",
            ],
            "another tool's u32 filter at priority 1",
        ),
    ],
)
async def test_what_only_tcx_gets_past_is_reported_without_it(machine, hook, obstacle, cause):
    machine.run(*obstacle)
    async with machine.agent() as host:
        assert machine.is_marking() == (hook == "tcx")
        assert [cause in one for one in causes(host)] == [True] * (hook == "tc")
        machine.run(f"tc qdisc del dev {NIC} parent ffff:fff1")
        await until(lambda: not causes(host), "the problem to go")
        assert machine.is_marking()


async def test_a_later_filter_that_erases_the_selector_is_found_out(machine, hook, stranger):
    async with machine.agent() as host:
        machine.attach(bpf.tc.attach, stranger["bleach"], 200)
        await until(lambda: causes(host), "the test datagram")
        assert "eth0: selectors do not reach the wire" in causes(host)[0]
        machine.attach(bpf.tc.attach, stranger["accept"], 200)
        await until(lambda: not causes(host), "the next test datagram")


async def test_a_wrong_name_or_a_route_elsewhere_is_reported(machine):
    async with machine.agent(replace(TABLE, ports=(replace(PORT, name="eno1"),))) as host:
        assert causes(host) == ["there is no interface eno1 (the kernel routes the fabric by eth0)"]
        machine.run("ip link add eno1 type veth peer other")
        await until(lambda: "by eth0, which is not" in causes(host)[0], "the other route")


async def test_a_named_interface_may_lie_under_a_bridge(machine):
    machine.run(
        "ip link add br0 up type bridge",
        f"ip link set {NIC} master br0",
        f"ip neighbour add {PORT.peer_ipv4} lladdr 02:00:00:00:00:01 dev br0",
        f"ip route replace default via {PORT.peer_ipv4} dev br0 onlink",
    )
    async with machine.agent(replace(TABLE, ports=(replace(PORT, name=NIC),))) as host:
        assert causes(host) == []


async def test_a_restart_leaves_nothing_on_the_old_cgroup_or_interface(machine, hook):
    async with machine.agent():
        pass
    (second := machine.cgroup.with_name("second")).mkdir()
    async with machine.agent(cgroup=second) as host:
        assert host.datapath.programs.adopted
        assert machine.programs_on(machine.cgroup) == []
        await host.stage(1, BankLabel(2, 22), replace(TABLE, ports=(replace(PORT, name="far"),)))
        await host.commit(1)
        await host.free(0)
        await until(lambda: not machine.is_marking(), "the old interface to be let go")
    with netns.entered(machine.namespace), closing(Netlink()) as netlink:
        assert programs.detach(None, machine.cgroup, netlink) == 4
    assert machine.programs_on(second) == []


async def test_the_state_outlives_the_interface_while_no_daemon_runs(machine):
    async with machine.agent():
        machine.run(f"ip link del {NIC}")
    async with open_host("h1", machine.namespace, machine.cgroup, Settings()) as host:
        assert host.state().banks[0] == FIRST
