"""The agent beside what a host has already: connections, timers, routes, ssh and other tools."""

import asyncio
import json
import os
import shutil
import socket
import subprocess
from functools import partial
from pathlib import Path

import pytest

from pecmp import planfile
from pecmp_agent.bpf import programs
from pecmp_agent.library import Watchdog
from pecmp_agent.listing import take_census
from pecmp_lab import Blackhole
from pecmp_lab.waiting import PATIENCE, until
from pecmp_lab.workloads import Datagrams
from pecmp_runtime import bpf
from scripts.debian import BUILD, make_launcher
from tests.integration.connections import (
    CALM,
    LEAF_SPINE,
    all_escape,
    assert_one_timeout_was_enough,
    break_path,
    calm,
    connect,
    crowd,
    info,
    leaf_spine,
    listening,
    maps_of,
    path_of,
    reset_all,
    restart_agent,
    stays_stuck,
    timeouts_by_port,
    timeouts_in_a_row,
)
from tests.support import FABRICS, ROOT, pecmp, pecmp_json

TCP_RTO_MIN_US = 45
TCPI_OPT_SYN_DATA = 32
LEAF = Blackhole("leaf1")


@pytest.fixture(autouse=True)
def _hang_up():
    yield
    reset_all()


async def many(lab, port=0):
    listener = listening(lab["h2"].socket(), port)
    return await crowd(lab["h1"].socket, listener, (lab["h2"].ipv4, listener.getsockname()[1]))


async def protected(lab):
    return (await lab.metrics("agent")).total("pecmp_agent_connections", node="h1")


@pytest.mark.parametrize("offsets", ["rotate", "subsets"])
async def test_connections_older_than_the_agent_escape(start_lab, offsets):
    fabric = leaf_spine(f"  offsets: {offsets}\n" * (offsets != "rotate"))
    lab = await start_lab(fabric, **CALM)
    await lab.daemons["agent"].stop()
    pecmp(*lab.daemons["agent"].command[4:], "--detach")
    pairs = await many(lab)
    await restart_agent(lab)
    assert await protected(lab) == len(pairs)
    listed = pecmp_json("flows", "--lab", lab.name, "--node", "h1")["flows"]
    with lab.record_paths() as seen:
        await asyncio.gather(*(pair.echo() for pair in pairs))
    paths = {flow.src_port: list(path) for flow, path in seen.paths().items() if path[0] == "h1"}
    assert {flow["local_port"]: flow["path"] for flow in listed} == paths
    await all_escape(lab, pairs, LEAF)


async def test_a_restart_with_a_narrower_scope_lets_go_of_the_rest(start_lab):
    lab = await start_lab(LEAF_SPINE, **CALM)
    kept, dropped = await connect(lab, port=7000), await connect(lab, port=7001)
    first = await path_of(lab, dropped)
    await break_path(lab, dropped)
    await dropped.echo()
    await lab.heal()
    await restart_agent(lab, more=["--port", "7000"])
    assert await path_of(lab, dropped) == first
    assert [info(lab, pair.client).protected for pair in (kept, dropped)] == [True, False]

    flows = "flows", "--lab", lab.name, "--node", "h1"
    await break_path(lab, kept)
    await kept.echo()
    shown = pecmp_json(*flows, "--port", "7000", "--events", "5")
    assert [(flow["repaths"], flow["causes"]) for flow in shown["flows"]] == [(1, {"timeout": 1})]
    assert [event["kind"] for event in shown["events"]] == ["repath", "recovery"]
    await lab.daemons["agent"].stop()
    table = pecmp(*flows, "--unprotected")
    assert "no: outside --port" in table.stdout
    assert ":7000" not in table.stdout
    assert "no agent answers" in table.stderr
    assert "no interface has an agent's" in pecmp(*flows[:-1], "tor1", code=1).stderr


async def test_a_restart_without_mptcp_or_bpf_leaves_neither_at_work(start_lab):
    lab = await start_lab(LEAF_SPINE, **calm("--mptcp"))
    h1, h2, agent = lab["h1"], lab["h2"], lab.daemons["agent"]
    listening(h2.socket(proto=socket.IPPROTO_MPTCP), 7000)
    with h1.socket(proto=socket.IPPROTO_MPTCP) as client:
        client.connect((h2.ipv4, 7000))
        await until(lambda: any(maps_of(h1)["steering"].keys()), "the subflows' paths")
    agent.set_command([one for one in agent.command if one != "--mptcp"])
    await restart_agent(lab)
    assert not any(maps_of(h1)["steering"].keys())
    await restart_agent(lab, more=["--no-bpf"])
    assert not maps_of(h1)
    assert not bpf.cgroup.attached(h1.cgroup, bpf.cgroup.Hook.SOCK_OPS)


@pytest.mark.needs("nft")
async def test_a_dscp_set_by_the_firewall_shows_once_a_connection_is_stuck(start_lab):
    lab = await start_lab(LEAF_SPINE, **CALM)
    rule = "type filter hook output priority 0; ip dscp set af31;"
    await lab["h1"].run("nft", "-f", "-", input=f"table ip qos {{ chain out {{ {rule} }}; }}")
    pair = await connect(lab)
    await break_path(lab, pair, "tor2")
    await stays_stuck(pair)
    assert [flow.reason for flow in take_census(str(lab["h1"].netns)).flows()] == [
        "sets its own DSCP"
    ]


async def test_fast_open_gets_past_a_dead_way_back(start_lab):
    lab = await start_lab(LEAF_SPINE, sysctls={"net.ipv4.tcp_fastopen": 0x607}, **CALM)
    listener, loop = listening(lab["h2"].socket(), 7000), asyncio.get_running_loop()
    listener.setblocking(False)
    fault = await lab.inject(Blackhole("leaf1", "tor1"))
    clients = [lab["h1"].socket() for _ in range(64)]
    for client in clients:
        client.setblocking(False)
        client.sendto(b"?", socket.MSG_FASTOPEN, (lab["h2"].ipv4, 7000))
    async with asyncio.timeout(PATIENCE):
        servers = [(await loop.sock_accept(listener))[0] for _ in clients]
        for server in servers:
            server.send(b"!")
        assert {await loop.sock_recv(client, 1) for client in clients} == {b"!"}
    assert_one_timeout_was_enough(fault, timeouts_by_port(clients))
    for server in servers:
        with server:
            assert server.getsockopt(socket.SOL_TCP, socket.TCP_INFO, 8)[5] & TCPI_OPT_SYN_DATA


@pytest.mark.needs("sysctl")
async def test_no_timer_grows_and_mptcp_keeps_its_syn_timer(start_lab):
    lab = await start_lab(LEAF_SPINE, min_rto=0.04)
    h1 = lab["h1"]

    async def min_rto(own=None):
        client = h1.socket()
        if own:
            client.setsockopt(socket.SOL_TCP, TCP_RTO_MIN_US, own)
        await connect(lab, client=client)
        return client.getsockopt(socket.SOL_TCP, TCP_RTO_MIN_US)

    assert [await min_rto(), await min_rto(20_000), await min_rto(100_000)] == [
        *(40_000, 20_000, 100_000)
    ]
    await h1.run("sysctl", "net.ipv4.tcp_rto_min_us=20000")
    assert await min_rto() == 20_000

    await lab.inject(Blackhole("h2"))
    first_timeouts = []
    for protocol in socket.IPPROTO_TCP, socket.IPPROTO_MPTCP:
        with h1.socket(proto=protocol) as client:
            client.setblocking(False)
            client.connect_ex((lab["h2"].ipv4, 7000))
            raw = client.getsockopt(socket.SOL_TCP, socket.TCP_INFO, 12)
            first_timeouts.append(int.from_bytes(raw[8:], "little") >> timeouts_in_a_row(client))
    assert first_timeouts == [400_000, 1_000_000]
    await lab.heal()

    await restart_agent(lab, "--min-rto")
    assert [await min_rto(), await min_rto(100_000)] == [20_000, 100_000]


OUTAGE = """
flush ruleset
table ip outage {
    set cut_off { type ipv4_addr; flags dynamic; timeout 125ms; }
    chain input {
        type filter hook input priority 0;
        tcp dport 7000 numgen inc mod 1000000 0 add @cut_off { ip saddr }
        ip saddr @cut_off drop
    }
}
"""


@pytest.mark.needs("nft", "nstat")
async def test_a_short_outage_does_not_turn_mptcp_off(start_lab):
    lab = await start_lab(LEAF_SPINE, min_rto=0.005)
    h1, h2 = lab["h1"], lab["h2"]
    listening(h2.socket(proto=socket.IPPROTO_MPTCP), 7000)

    async def connect_through_outage():
        """It begins with the first SYN, and the kernel times it. Says if MPTCP is off after it."""
        await h2.run("nft", "-f", "-", input=OUTAGE)
        with h1.socket(proto=socket.IPPROTO_MPTCP) as client:
            client.settimeout(PATIENCE)
            client.connect((h2.ipv4, 7000))
        counters = await h1.run("nstat", "--zeros", "--ignore", "--noupdate", "--json")
        counted = json.loads(counters.stdout)["kernel"]
        assert counted["TcpExtTCPSynRetrans"]
        return counted["MPTcpExtBlackhole"] > 0

    assert not await connect_through_outage()

    # The control is the same program, blind to MPTCP. A late timer may let an attempt off.
    maps = maps_of(h1)
    shared = {name: maps[name] for name in ("settings", "live", "banks", "routes")}
    blind = bpf.load(
        programs.OBJECT, programs=["pecmp_sockets"], reuse=shared, initial={".rodata.mptcp": b"\0"}
    )
    cgroup = Path(os.fsdecode(programs.read_settings(maps).cgroup))
    bpf.cgroup.attach(blind.programs["pecmp_sockets"], cgroup, bpf.cgroup.Hook.SOCK_OPS)
    for _ in range(20):
        if await connect_through_outage():
            return
    pytest.fail("the short timer did no harm")


@pytest.mark.needs("ip")
async def test_a_dual_homed_host_keeps_to_its_own_routes_with_or_without_a_daemon(start_lab):
    by_address = {"net.ipv4.fib_multipath_hash_fields": 3}  # so the kernel takes one NIC for all
    options = calm("--port", "7000", sysctls=by_address)
    lab = await start_lab(FABRICS / "dual-homed.yaml", **options)
    h1, h2 = lab["h1"], lab["h2"]

    async def tors(port=7000):
        """Those that 32 flows enter the fabric by."""
        with lab.record_paths() as seen:
            async with Datagrams(h1, h2, 32, limit=1, port=port, rate=100) as load:
                await until(lambda: load.sent == 32, "the datagrams")
                await load.settle()
        paths = seen.paths()
        return {paths[flow.packet][1] if flow.packet in paths else "lost" for flow in load.flows}

    async def comes_to(*wanted):
        async with asyncio.timeout(PATIENCE):
            while await tors() != set(wanted):
                pass

    assert await tors() == {"tor1a", "tor1b"}
    assert len(await tors(port=7001)) == 1
    only_b = "via", lab["tor1b"].ipv4, "dev", "to-tor1b", "onlink", "src", h1.ipv4
    await h1.run("ip", "route", "add", h2.ipv4, *only_b)
    await comes_to("tor1b")
    await h1.run("ip", "route", "del", h2.ipv4)
    await comes_to("tor1a", "tor1b")

    await lab.daemons["agent"].kill()
    await lab["tor1a"].run("ip", "link", "set", "to-h1", "down")
    await comes_to("tor1b")


@pytest.mark.needs("ip")
@pytest.mark.parametrize("version", [4, 6])
async def test_policy_routing_is_obeyed_and_costs_other_traffic_nothing(start_lab, version):
    lab = await start_lab(FABRICS / "dual-homed.yaml", **CALM)
    h1, h2 = lab["h1"], lab["h2"]
    own, peer = h1.address(version), h2.address(version)
    family, second = (socket.AF_INET, "192.0.2.2") if version == 4 else (socket.AF_INET6, "fd02::2")
    a, b = (f"via {lab[tor].address(version)} dev to-{tor} onlink" for tor in ("tor1a", "tor1b"))

    async def ip(*commands):
        await h1.run("ip", f"-{version}", "-batch", "-", input="\n".join(commands) + "\n")

    async def problem_is(text):
        def status():
            return pecmp("status", "--lab", lab.name, code=None)

        await until(lambda: status().returncode == bool(text), "the host's state")
        assert text in status().stdout

    async def nics(source, mark=0):
        """Those by which 32 flows leave."""
        with lab.capture("h1") as capture:
            for port in range(7000, 7032):
                with h1.socket(family, socket.SOCK_DGRAM) as sender:
                    sender.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, mark)
                    sender.bind((source, 0))
                    sender.sendto(b"which way", (peer, port))

            def sent():
                return [f.port for f in capture.frames if f.outgoing and b"which way" in f.data]

            await until(lambda: len(sent()) == 32, "the datagrams")
        return set(sent())

    await ip(
        *(f"route add default {a} table 7", f"route add default {b} table 8"),
        *(f"address add {second} dev lo", f"rule add from {second} lookup 7"),
        *("rule add fwmark 8 lookup 8", "rule add oif to-tor1a lookup 7"),
        "rule add priority 9 uidrange 77-77 lookup 7",
    )
    await problem_is(f"IPv{version} routing rule 9 keeps")
    await ip("rule del priority 9")
    await problem_is("")
    assert (await nics(second), await nics(own, mark=8)) == ({"to-tor1a"}, {"to-tor1b"})
    listener = listening(h2.socket(family), 7000)

    def client():
        sock = h1.socket(family)
        sock.bind((own, 0))
        return sock

    pairs = await crowd(client, listener, (peer, 7000))
    await all_escape(lab, pairs, Blackhole("tor1b"))

    # The main table leads to a management network, and a rule to the fabric.
    await ip("link add mgmt up type veth", "link set veth0 up")
    for option in "-4", "-6":
        await h1.run("ip", option, "route", "add", "default", "dev", "mgmt", "metric", "1")
    await h1.run("ip", "-4", "route", "del", "default")  # the first, of metric 0
    await problem_is("by mgmt, which is not")
    await ip(f"route add default table 9 nexthop {a} nexthop {b}", f"rule add from {own} lookup 9")
    await problem_is("")
    await all_escape(lab, pairs, Blackhole("tor1a"))
    await ip(f"rule del from {second}")
    with h1.socket(family) as stray:
        stray.bind((second, 0))
        stray.setblocking(False)
        stray.connect_ex((peer, 7000))
        reasons = {(str(one.local), one.reason) for one in take_census(str(h1.netns)).flows()}
    assert reasons == {(own, None), (second, "is routed by another interface")}


async def test_a_dscp_that_is_a_code_point_steers_nothing(start_lab):
    """An earlier release's plan, whose code points are ssh's."""
    plan = planfile.load(ROOT / "tests/compatibility/a177894/plans/rotated.json")
    lab = await start_lab(plan, **CALM)
    source, target = lab.hosts[0], lab.hosts[-1]
    client = source.socket()
    client.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 4 << 2)
    with lab.record_paths() as seen:
        await (await connect(lab, client=client, dst=target.name)).echo()
    assert 4 in plan.selectors.codes[0]
    assert {way.packet.dscp for ways in seen.journeys().values() for way in ways} == {0}
    assert info(lab, client, source.name).protected

    sender = source.socket(type=socket.SOCK_DGRAM)
    with Watchdog(netns=source.netns) as watchdog, lab.record_paths() as seen:
        watchdog.repath(sender)  # its marks are no accident
        sender.sendto(b"", (target.ipv4, 9))
        await until(seen.journeys, "the datagram")
    (way,) = next(ways for flow, ways in seen.journeys().items() if flow.dst_port == 9)
    assert plan.selectors.decode(way.packet)


async def test_overriding_spares_what_the_fabric_reserves(start_lab):
    lab = await start_lab(leaf_spine("selector: {reserved: [4]}\n"), **calm("--override-dscp"))

    async def sent_and_protected(dscp):
        client = lab["h1"].socket()
        client.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
        with lab.record_paths() as seen:
            await (await connect(lab, client=client)).echo()
        ways = (way for ways in seen.journeys().values() for way in ways)
        return max(way.packet.dscp for way in ways), info(lab, client).protected

    assert [await sent_and_protected(dscp) for dscp in (4, 2)] == [(4, False), (0, True)]
    await lab.daemons["controller"].stop()  # the next daemon learns them from the kernel
    await lab.daemons["agent"].stop()
    await lab.add_daemon("agent", lab.daemons.pop("agent").command)
    assert [await sent_and_protected(dscp) for dscp in (4, 2)] == [(4, False), (0, True)]


@pytest.mark.needs("ssh", "sshd", "unshare")
async def test_overriding_protects_ssh_and_spares_a_class_of_service(start_lab, tmp_path):
    lab = await start_lab(LEAF_SPINE, **calm("--override-dscp"))
    voice = lab["h1"].socket()
    voice.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 46 << 2)
    pair = await connect(lab, client=voice)
    await break_path(lab, pair)
    await stays_stuck(pair)
    await lab.heal()

    key = tmp_path / "key"
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
    (users := tmp_path / "passwd").write_text(
        f"root::0:0::{tmp_path}:/bin/sh\nsshd:x:999:999::/run/sshd:/bin/false\n"
    )
    # Its user and its empty folder exist only in a mount namespace of its own.
    private = 'mount -t tmpfs none /run && mkdir /run/sshd && mount --bind "$0" /etc/passwd'
    options = f"-oAuthorizedKeysFile={key}.pub", "-oStrictModes=no", "-oPidFile=none"
    sshd = [shutil.which("sshd"), "-Der", "-f", os.devnull, "-h", key, *options]
    unpacked = BUILD / "tools/openssh-server"
    for part in ("Session", "Auth"):  # of OpenSSH 10, which looks for them where apt puts them
        program = f"sshd-{part.lower()}"
        if str(BUILD) in sshd[0] and (unpacked / "usr/lib/openssh" / program).exists():
            make_launcher(unpacked, program, tmp_path / program)
            sshd.append(f"-oSshd{part}Path={tmp_path / program}")
    lab["h2"].spawn("unshare", "--mount", "sh", "-c", f'{private} && exec "$@"', users, *sshd)
    await lab["h2"].wait_listening(22)
    trusting = "-oStrictHostKeyChecking=no", f"-oUserKnownHostsFile={os.devnull}"
    ssh = "ssh", "-F", os.devnull, "-i", key, *trusting, f"root@{lab['h2'].ipv4}", "cat"
    session = await asyncio.create_subprocess_exec(
        *lab["h1"].command(*ssh), stdin=subprocess.PIPE, stdout=subprocess.PIPE
    )

    async def echo():
        session.stdin.write(b"ping\n")
        assert await asyncio.wait_for(session.stdout.readline(), PATIENCE) == b"ping\n"

    await echo()
    flows = partial(pecmp_json, "flows", "--lab", lab.name, "--node", "h1", "--port", "22")
    fault = await lab.inject(Blackhole(flows()["flows"][0]["path"][2]))
    await echo()
    (flow,) = flows()["flows"]
    assert_one_timeout_was_enough(fault, {flow["local_port"]: flow["timeouts"]})
    await session.communicate(b"")


@pytest.mark.needs("ip", "tc")
async def test_status_tells_what_cannot_be_repaired_and_no_counter_lies(start_lab):
    lab = await start_lab(LEAF_SPINE, **CALM)
    h1, tor1, pair = lab["h1"], lab["tor1"], await connect(lab)
    leaf = (await path_of(lab, pair))[2]

    def status(code):
        return pecmp("status", "--lab", lab.name, code=None).returncode == code

    await tor1.run("tc", "qdisc", "del", "dev", "to-h1", "clsact")
    await pair.echo()

    # The NIC in the fabric file is there, but another carries the traffic.
    for command in "set to-tor1 down", "add to-tor1x type veth", "set to-tor1 name eth0":
        await h1.run("ip", "link", *command.split())
    await h1.run("ip", "link", "set", "to-tor1x", "name", "to-tor1")
    await h1.run("ip", "link", "set", "eth0", "up")
    await h1.run("ip", "route", "add", "default", "via", tor1.ipv4, "dev", "eth0", "onlink")
    await until(partial(status, 1), "the host's problem")
    assert "by eth0, which is not" in pecmp("status", "--lab", lab.name, code=1).stdout
    assert (await protected(lab), info(lab, pair.client).protected) == (0, False)
    await lab.inject(Blackhole(leaf))
    await stays_stuck(pair)
    assert (await lab.metrics("agent")).total("pecmp_agent_repaths_total", cause="timeout") == 0

    await h1.run("ip", "link", "del", "to-tor1")  # now the NIC is found by its route
    await until(partial(status, 0), "the problem to go")
    assert await asyncio.get_running_loop().sock_recv(pair.server, 4) == b"lost"
