"""What a user expects of a lab's nodes: names, pings, and interfaces that come back."""

import re

import pytest

from pecmp.errors import InputError
from pecmp.formats import parse_fabric
from pecmp_lab import Down, Partition
from pecmp_lab.processes.daemons import Daemon
from tests.support import FABRICS

LONG = "x" * 60 + ".example"
NAMES = parse_fabric(f"""
hosts: [web1.dc1, "two words", {LONG}, "10", db, DB, köln]
switches: [sw/1]
links: [[web1.dc1, sw/1], ["two words", sw/1], [{LONG}, sw/1],
  ["10", sw/1], [db, sw/1], [DB, sw/1], [köln, sw/1]]
""").topology
TWO_PODS = parse_fabric("clos: {pods: 2, racks_per_pod: 1, spines_per_plane: 1}").topology

pytestmark = pytest.mark.needs("ip", "ping", "traceroute")


async def test_names_resolve_and_are_host_names(shared_lab):
    lab = await shared_lab(NAMES, datapath="kernel")
    host_names = {name: (await lab[name].run("uname", "-n")).stdout.strip() for name in lab.nodes}
    assert [host_names[name] for name in ("web1.dc1", "sw/1")] == ["web1.dc1", "sw/1"]
    for name, alias in [*host_names.items(), (LONG, LONG), ("köln", "xn--kln-sna")]:
        found = await lab["web1.dc1"].run("getent", "--no-idn", "ahostsv4", alias)
        assert {line.split()[0] for line in found.stdout.splitlines()} == {lab[name].ipv4}
    assert (await lab[LONG].run("cat", "/etc/resolv.conf")).stdout == "nameserver 127.0.0.1\n"


async def test_the_api_takes_names_and_nodes_alike(shared_lab):
    lab = await shared_lab(NAMES, datapath="kernel")
    await lab["two words"].start_server(lambda _, writer: writer.write(b"hi"), 7)
    reader, _ = await lab["db"].open_connection("two words", 7)
    assert await reader.readexactly(2) == b"hi"
    with pytest.raises(InputError, match="has no node 'nowhere'"):
        await lab["db"].open_connection("nowhere", 7)
    assert Down(lab["db"], lab["sw/1"]) == Down("db", "sw/1")
    assert Partition(lab["db"], [lab["DB"], "10"]) == Partition("db", ["DB", "10"])


async def test_the_machines_proxies_stay_outside(shared_lab, monkeypatch):
    lab = await shared_lab(NAMES, datapath="kernel")
    for variable in ("http_proxy", "HTTPS_PROXY", "all_proxy"):
        monkeypatch.setenv(variable, "http://outside:3128")
    for env in ({}, {"http_proxy": "http://web1.dc1:3128"}):
        lines = (await lab[LONG].run("env", env=env)).stdout.splitlines()
        assert [line for line in lines if ":3128" in line] == [f"{k}={v}" for k, v in env.items()]


async def ping(source, targets):
    script = 'for to; do ping -q -c1 -i0.2 -w30 "$to" || exit; done'
    addresses = (address for target in targets for address in (target.ipv4, target.ipv6))
    await source.run("sh", "-c", script, "-", *addresses)


@pytest.mark.parametrize("datapath", ["bpf", "scapy", "kernel", "linux"])
async def test_every_switch_answers_ping_and_traceroute(start_lab, datapath):
    lab = await start_lab(TWO_PODS, datapath=datapath, agent=datapath == "bpf")
    await ping(lab["h1"], lab.nodes.values())
    await ping(lab["spine1"], lab.nodes.values())
    for version in (4, 6):
        trace = await lab["h1"].run("traceroute", f"-{version}", "-q1", "-N1", "-w30", "leaf3")
        hops = [line.split()[1] for line in trace.stdout.splitlines()[1:]]
        assert hops == ["tor1", "leaf1", "spine1", "leaf3"]
    await lab.inject(Down("leaf1"))
    await ping(lab["h1"], [lab["spine2"]])


async def test_a_dual_homed_host_reaches_the_switches_of_both_planes(start_lab):
    lab = await start_lab(FABRICS / "dual-homed.yaml")
    await ping(lab["h1"], (node for node in lab.nodes.values() if not node.is_host))


async def bounce(node):
    for state in ("down", "up"):
        for port in node.ports:
            await node.run("ip", "link", "set", port.name, state)


async def routes(node):
    return (await node.run("sh", "-c", "ip route; ip -6 route | sed /fe80/d")).stdout


@pytest.mark.parametrize("name", ["h1", "tor1a"])
async def test_routes_come_back_with_an_interface(shared_lab, name):
    lab = await shared_lab(FABRICS / "dual-homed.yaml", datapath="kernel")
    before = sorted((await routes(lab[name])).splitlines())
    await bounce(lab[name])
    await lab.wait_for_traffic()
    while sorted((await routes(lab[name])).splitlines()) != before:
        pass


async def test_heal_puts_back_routes_and_leaves_a_users_own(start_lab):
    lab = await start_lab(TWO_PODS, datapath="kernel")
    process = Daemon.hidden(lab.record, "upkeep")
    await process.kill()
    await bounce(lab["h1"])
    assert not await routes(lab["h1"])
    await lab["h1"].run("ip", "-6", "route", "add", "blackhole", "default")
    await lab.heal()
    found = await routes(lab["h1"])
    assert f"default via {lab['tor1'].ipv4}" in found
    assert "blackhole default" in found
    assert process.pid


@pytest.mark.parametrize("harm", ["link set {} down", "address flush {}"])
@pytest.mark.parametrize("name", ["h1", "tor1a"])
async def test_heal_mends_interfaces(shared_lab, name, harm):
    lab = await shared_lab(FABRICS / "dual-homed.yaml", datapath="kernel")

    async def state():
        script = "ip -o address show up scope global | cut -d' ' -f1-7"
        addresses = (await lab[name].run("sh", "-c", script)).stdout
        # A route forgets a deleted source address, and the kernel then picks the same one.
        found = re.sub(r" (linkdown|dead|src \S+)", "", addresses + await routes(lab[name]))
        return sorted(found.splitlines())

    before = await state()
    commands = (harm.format(port) for port in ("lo", *(port.name for port in lab[name].ports)))
    await lab[name].run("ip", "-batch", "-", input="\n".join(commands))
    assert await state() != before
    await lab.heal()
    await ping(lab["h1"], [lab["h2"]])
    assert await state() == before


async def test_heal_starts_a_killed_delay_line(start_lab):
    lab = await start_lab(parse_fabric("clos: {delay: 1ms}").topology, datapath="kernel")
    line = Daemon.hidden(lab.record, "delay-line")
    if not line.pid:
        pytest.skip("this kernel has netem")
    await line.kill()
    assert (await lab["h1"].run("ping", "-c1", "-W0.2", "h2", check=False)).returncode
    await lab.heal()
    await ping(lab["h1"], [lab["h2"]])
