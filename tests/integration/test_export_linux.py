"""The Linux export, loaded with the real tools into namespaces that hold nothing but cables."""

import asyncio
import json
import re
import socket
import subprocess
from contextlib import aclosing
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import pytest

from pecmp.compiler import compile_fabric
from pecmp.export import Match, export_linux
from pecmp.fib import PROTOCOL, RULE_PRIORITY
from pecmp.formats import parse_fabric
from pecmp.paths import hop_paths
from pecmp_lab.faults import Blackhole, Down
from pecmp_lab.setup.options import LabOptions
from pecmp_lab.setup.startup import standard_daemons
from pecmp_lab.waiting import PATIENCE, until
from pecmp_lab.workloads import RequestResponse
from pecmp_runtime.netns import entered, temporary
from tests.support import FABRICS, rotated

pytestmark = pytest.mark.needs("ip", "sysctl")
needs_new_ip, needs_nft = pytest.mark.needs("ip@trixie"), pytest.mark.needs("nft")

# Marks must work with an `ip` that is too old for `dscp` rules, as Debian 12's is.
IP = {Match.DSCP: "ip@trixie", Match.FWMARK: "ip"}
FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
IPV6_FLOWINFO_SEND = 33
FLOWS = 64


def attempt(netns, command, text=None):
    with entered(netns):
        return subprocess.run(command.split(), input=text, capture_output=True, text=True)


def run(node, command, text=None):
    done = attempt(node.netns, command, text)
    assert done.returncode == 0, f"{command}: {done.stderr}"
    return done


@cache
def kernel_has_dscp_rules():
    """An old kernel takes the rule too, so it has to be read back."""
    with temporary() as netns:
        attempt(netns, "ip@trixie rule add priority 1 dscp 9 table 1").check_returncode()
        (rule,) = json.loads(attempt(netns, "ip@trixie -json rule show priority 1").stdout)
    return "dscp" in rule


def skip_unless_kernel_takes(match):
    if match is Match.DSCP and not kernel_has_dscp_rules():
        pytest.skip("this kernel ignores `dscp` in a rule (it came with Linux 6.12)")
    with temporary() as netns, entered(netns):
        if not Path("/proc/sys/net/ipv4/fib_multipath_hash_seed").exists():
            pytest.skip("this kernel has no fib_multipath_hash_seed (it came with Linux 6.11)")


async def load(lab, files, match):
    for switch in lab.topology.switches:
        node = lab[switch.name]
        run(node, "sysctl -p -", files[f"{node.name}.sysctl.conf"])
        run(node, f"{IP[match]} -batch -", files[f"{node.name}.batch"])
        run(node, f"{IP[match]} -6 -batch -", files[f"{node.name}.ipv6.batch"])
        if match is Match.FWMARK:
            run(node, "nft -f -", files[f"{node.name}.nft"])
    await lab.wait_for_traffic()


def strip(lab):
    """Removes all that the lab gave its switches."""
    for switch in lab.topology.switches:
        ports = [port.name for port in lab.topology.ports[switch.name]]
        flushes = [f"address flush dev {port} scope global\n" for port in ("lo", *ports)]
        run(lab[switch.name], "ip -batch -", "".join(["route flush table main\n", *flushes]))
        run(lab[switch.name], "ip -6 route flush table main scope global protocol static")
        assert "via" not in run(lab[switch.name], "ip route show table all").stdout


async def start_agents(lab):
    """A controller and agents, as beside real routers: no switch ever connects."""
    options = LabOptions(min_rto=0.2).settled(lab.topology)
    daemons = standard_daemons(lab.record, lab.topology, options)
    await asyncio.gather(*(lab.add_daemon(*one) for one in daemons if one[0] != "switchemu"))
    hosts = {host.name for host in lab.hosts}
    async with (
        asyncio.timeout(PATIENCE),
        lab.operator() as operator,
        aclosing(operator.follow()) as statuses,
    ):
        async for status in statuses:
            if status and status.version and hosts <= {n.name for n in status.nodes if n.in_sync}:
                return


async def paths_by_code(lab, src, dst, version, codes, by_label=False):
    """For each source port, the nodes that its datagram with each code point really crossed."""
    node, target = lab[src], lab[dst].address(version)

    def send(port, code):
        with node.socket(FAMILIES[version], socket.SOCK_DGRAM) as sender:
            sender.bind((node.address(version), port))
            if version == 4:
                sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, code << 2)
                sender.sendto(b"x", (target, port))
            else:
                sender.setsockopt(
                    socket.IPPROTO_IPV6, socket.IPV6_TCLASS, 0 if by_label else code << 2
                )
                sender.setsockopt(socket.IPPROTO_IPV6, IPV6_FLOWINFO_SEND, by_label)
                sender.sendto(b"x", (target, port, code))

    def arrived():
        return {
            (packet.src_port, way.packet.flow_label if by_label else way.packet.dscp): way.nodes
            for packet, ways in seen.journeys().items()
            for way in ways
            if packet.dst_port == packet.src_port > 0 and way.nodes[-1] == dst
        }

    wanted = {(port, code) for port in range(20000, 20016) for code in codes}
    with lab.record_paths() as seen:
        await until(
            lambda: [send(*one) for one in wanted - arrived().keys()] == [], "the datagrams"
        )
        return arrived()


@pytest.mark.parametrize(
    ("fabric", "dst", "match"),
    [
        pytest.param("three-tier", "h4", Match.DSCP, marks=needs_new_ip),
        pytest.param("uneven", "h3", Match.FWMARK, marks=needs_nft),
    ],
)
async def test_the_kernel_moves_every_flow_and_follows_hop_selectors(start_lab, fabric, dst, match):
    skip_unless_kernel_takes(match)
    lab = await start_lab(rotated(fabric), datapath="none")
    plan = await lab.plan()
    strip(lab)
    for _ in range(2):  # the second time replaces the first
        await load(lab, export_linux(plan, match=match), match)
    hops = hop_paths(plan, "h1", dst)
    for version, codes in zip((4, 6), plan.selectors.codes, strict=True):
        start = plan.selectors.start[0]
        successors = [codes[s] for s in plan.selectors.successors[start][:3]]
        wanted = [codes[start], *successors, *(codes[hop.selector] for hop in hops)]
        seen = await paths_by_code(lab, "h1", dst, version, wanted)
        back = await paths_by_code(lab, dst, "h1", version, [codes[start], *successors])
        assert successors
        assert all(nodes[::-1] == seen[key] for key, nodes in back.items())  # Linux hashes alike
        for port in {port for port, _ in seen}:
            between_tors = set(seen[port, codes[start]][2:-2])
            assert all(between_tors.isdisjoint(seen[port, code]) for code in successors)
            assert all(seen[port, codes[hop.selector]] == hop.nodes for hop in hops)


@needs_new_ip
@pytest.mark.parametrize(("ip", "suffix"), [("ip@trixie", "batch"), ("ip@trixie -6", "ipv6.batch")])
async def test_no_kernel_is_left_with_a_rule_that_takes_every_packet(start_lab, ip, suffix):
    lab = await start_lab(FABRICS / "leaf-spine.yaml", datapath="none")
    tor, batch = lab["tor1"], export_linux(await lab.plan())[f"tor1.{suffix}"]
    loaded = attempt(tor.netns, f"{ip} -batch -", batch)
    rules = json.loads(run(tor, f"{ip} -json rule show priority {RULE_PRIORITY}").stdout)
    if kernel_has_dscp_rules():
        assert loaded.returncode == 0, loaded.stderr
        assert len(rules) == len(re.findall(r"dscp \d+ protocol 236 table", batch)) > 0
        assert all({"dscp", "table"} <= rule.keys() for rule in rules)
    else:
        assert loaded.returncode == 1
        assert "File exists" in loaded.stderr
        assert not any("table" in rule for rule in rules)


@needs_nft
async def test_flow_labels_select_rows(start_lab):
    skip_unless_kernel_takes(Match.FWMARK)
    text = "clos: {leaves_per_pod: 3}\nselector: {field: flow_label}\npolicy: {hop: true}"
    lab = await start_lab(parse_fabric(text).topology, datapath="none")
    plan = await lab.plan()
    strip(lab)
    await load(lab, export_linux(plan), Match.FWMARK)
    paths = {
        plan.selectors.codes[1][hop.selector]: hop.nodes for hop in hop_paths(plan, "h1", "h2")
    }
    seen = await paths_by_code(lab, "h1", "h2", 6, paths, by_label=True)
    assert len(paths) == 3
    assert all(nodes == paths[code] for (_, code), nodes in seen.items())


@needs_new_ip
async def test_the_agent_fails_over_through_kernel_routers_and_only_with_the_rules(start_lab):
    """The odds that none of the 64 flows of a family crosses leaf1 are 0.75**64, or 1e-8."""
    skip_unless_kernel_takes(Match.DSCP)
    lab = await start_lab(FABRICS / "leaf-spine.yaml", datapath="none")
    strip(lab)
    await load(lab, export_linux(await lab.plan()), Match.DSCP)
    await start_agents(lab)
    async with (
        RequestResponse(lab["h1"], lab["h2"], count=FLOWS, version=4) as four,
        RequestResponse(lab["h1"], lab["h2"], count=FLOWS, version=6) as six,
    ):

        async def progress():
            for workload in (four, six) * 2:  # one reply may have passed the leaf already
                await workload.progress()

        await progress()
        fault = await lab.inject(Blackhole("leaf1"))
        await progress()
        assert {packet.src.version for packet in fault.victims()} == {4, 6}
        await lab.heal()

        # The control: the same agents, and routers that ignore their selectors.
        for tor in ("tor1", "tor2"):
            for family in ("-4", "-6"):
                run(lab[tor], f"ip@trixie {family} rule flush protocol {PROTOCOL}")
        fault = await lab.inject(Blackhole("leaf1"))

        def dropped_again_after_repathing():
            codes = {p: {s.packet.dscp for s in drops} for p, drops in fault.victims().items()}
            return {packet.src.version for packet, own in codes.items() if len(own) > 1} == {4, 6}

        await until(dropped_again_after_repathing, "re-paths that lead nowhere")


LANES = parse_fabric("clos: {leaves_per_pod: 4}\npolicy: {offsets: lanes, hop: true}").topology


async def leaves_by_hop_row(lab, plan):
    """For each leaf, those that the packets which name it really cross."""
    codes = {plan.selectors.codes[0][h.selector]: h.nodes[2] for h in hop_paths(plan, "h1", "h2")}
    crossed = {leaf: set() for leaf in codes.values()}
    for version in FAMILIES:
        for (_, code), nodes in (await paths_by_code(lab, "h1", "h2", version, codes)).items():
            crossed[codes[code]].add(nodes[2])
    return crossed


def ours(node):
    rules = run(node, "ip rule").stdout + run(node, "ip -6 rule").stdout
    routes = run(node, "ip route show table all").stdout
    return sorted(re.findall(r".* proto 23[67].*", rules + routes))


@needs_nft
async def test_a_load_needs_no_carrier_and_a_healed_link_is_used_again(start_lab):
    lab = await start_lab(LANES, datapath="none")
    plan = await lab.plan()
    strip(lab)
    files = export_linux(plan, match=Match.FWMARK)
    await load(lab, files, Match.FWMARK)
    for tor in ("tor1", "tor2"):
        await lab.inject(Down("leaf1", toward=tor))
        await until(lambda tor=tor: "NO-CARRIER" in run(lab[tor], "ip link").stdout, "no carrier")
        run(lab[tor], "ip -batch -", files[f"{tor}.batch"])
    crossed = await leaves_by_hop_row(lab, plan)
    assert "leaf1" not in crossed.pop("leaf1")
    assert all(own == {leaf} for leaf, own in crossed.items())

    for address in (lab["h2"].ipv4, lab["h2"].ipv6):  # "unreachable" would abort a connect
        assert "Invalid argument" in attempt(lab["leaf1"].netns, f"ip route get {address}").stderr

    await lab.heal()
    run(lab["leaf1"], "ip -batch -", files["leaf1.batch"])  # its own ports were set down
    for tor in ("tor1", "tor2"):
        await until(lambda tor=tor: "linkdown" not in run(lab[tor], "ip route").stdout, "carrier")
    assert all(own == {leaf} for leaf, own in (await leaves_by_hop_row(lab, plan)).items())


@needs_nft
async def test_a_load_that_stops_anywhere_leaves_every_route_and_the_next_cleans_up(start_lab):
    lab = await start_lab(LANES, datapath="none")
    tor, plan = lab["tor1"], await lab.plan()
    strip(lab)
    batch = export_linux(plan, match=Match.FWMARK)["tor1.batch"]
    run(tor, "ip -batch -", batch)
    clean, lines = ours(tor), batch.splitlines(keepends=True)
    for number, line in enumerate(lines, 1):
        if " flush " in line:  # nothing else removes anything
            run(tor, "ip -batch -", "".join(lines[:number]))
            assert {re.sub("proto 237", "proto 236", own) for own in ours(tor)} == {*clean}
    earlier = [
        "nexthop add id 2360000 via 10.254.0.1 dev to-leaf1 onlink",
        "route add 10.0.2.0/24 nhid 2360000",
        "route add fd00:9::/64 dev to-leaf1 table 23699",
        "rule add priority 2360 fwmark 9 table 23699",
    ]
    run(tor, "ip -batch -", "".join(f"{line} protocol {PROTOCOL}\n" for line in earlier))
    run(tor, "ip -batch -", batch)
    assert (ours(tor), run(tor, "ip nexthop").stdout) == (clean, "")


@needs_nft
@pytest.mark.needs("zebra", "bgpd", "bfdd", "vtysh")
async def test_zebra_and_the_export_leave_each_other_alone(start_lab):
    def bgp_routes():
        routes = json.loads(run(lab["tor1"], "ip -json route show proto bgp").stdout)
        return {route["dst"] for route in routes}

    lab = await start_lab(LANES, routing="bgp", datapath="kernel")
    plan = await lab.plan()
    before = bgp_routes()
    await load(lab, export_linux(plan, match=Match.FWMARK), Match.FWMARK)
    loaded = ours(lab["tor1"])
    await lab.daemons["frr-tor1"].stop()
    await lab.daemons["frr-tor1"].start()
    await until(lambda: bgp_routes() == before, "BGP's routes to return")
    assert ours(lab["tor1"]) == loaded
    assert all(own == {leaf} for leaf, own in (await leaves_by_hop_row(lab, plan)).items())


@needs_nft
def test_a_load_spares_what_is_the_operators_and_backs_out():
    plan = compile_fabric(parse_fabric("clos: {}\npolicy: {offsets: lanes}").topology)
    files = export_linux(plan, ["tor1"], Match.FWMARK)
    ports = [port.name for port in plan.topology.ports["tor1"]]
    manual = (FABRICS.parents[1] / "docs/export.md").read_text()
    back_out = re.search(r"```sh\n(for family.*?)```", manual, re.DOTALL)[1]
    with temporary() as netns:

        def do(command, text=None):
            return run(SimpleNamespace(netns=netns), command, text).stdout

        do("ip -batch -", "".join(f"link add name {p} mtu 9000 type veth\n" for p in ports))
        do("ip rule add fwmark 7 lookup 100")
        before = do("ip rule"), do("ip -6 rule")
        do("ip -batch -", files["tor1.batch"])
        do("ip -6 -batch -", files["tor1.ipv6.batch"])
        do("nft -f -", files["tor1.nft"])
        assert all("mtu 9000" in do(f"ip link show dev {port}") for port in ports)
        assert do("ip rule").index("lookup 100") < do("ip rule").index("proto 236")
        assert re.search(r"meta mark != 0x0+ accept\s+meta mark set", do("nft list ruleset"))
        do("sh -e", back_out)
        assert (do("ip rule"), do("ip -6 rule"), do("nft list ruleset")) == (*before, "")
        assert "proto 236" not in do("ip route show table all")
