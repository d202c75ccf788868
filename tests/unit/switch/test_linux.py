"""The Linux datapath on real interfaces, by itself and beside routes such as BGP's."""

import os
from collections import Counter
from dataclasses import replace
from ipaddress import ip_address

import pytest
from scapy.layers.inet import IP, TCP
from scapy.layers.inet6 import IPv6

from pecmp.errors import PecmpError
from pecmp.fib import DISCARD_TABLE, HASH_SEED
from pecmp.forwarding import forward_by_table, longest_match
from pecmp.table import Matrix, SourceTable
from pecmp_runtime import netns
from pecmp_runtime.device import DeviceState
from pecmp_switchemu.datapath import Drop, Routing
from pecmp_switchemu.linux import proc
from pecmp_switchemu.linux.rtnetlink import Rtnetlink
from tests.support import pecmp
from tests.unit.switch import rig
from tests.unit.switch import test_cases as suite
from tests.unit.switch.linux_rig import ONE, TWO, Router, link_local, via
from tests.unit.switch.rig import FAR, NEAR, PORTS, TABLE, route
from tests.unit.switch.test_switch import metric, until

pytestmark = [rig.needs_root, pytest.mark.needs("ip")]
either_family = pytest.mark.parametrize("v", [4, 6])

UPLINKS = {"up0", "up1", "up2", "up3"}
BLOCK = {4: "10.1.0.0/16", 6: "fd00:1::/32"}
PART = {4: "10.1.0.0/24", 6: "fd00:1::/64"}  # holds FAR
LOW, HIGH, HOP, ROW_0 = 1, 2, 3, 4  # selectors, and their code points in bank 0
# up3 is drained: no row has it.
LANES = replace(
    TABLE,
    selectors=replace(rig.DSCP, successors=((1,), (2,), (1,)), start=(1, 2), lanes=(1, 2)),
    routes=(route(Matrix(((0, 1, 2), (0, 1), (2,), (1,)), (0, 1, 2, 3)), *BLOCK.values()),),
)
# Where Linux has rules of its own.
OTHERWISE = {
    "IPv4 options": "it records the route, as the option asks",
    "IPv4 link-local source": "it forwards from 169.254.0.0/16",
}


@pytest.fixture
def router(tmp_path):
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(allowed)})  # so that no packet overtakes another
    with netns.temporary() as inside, netns.temporary() as outside:
        router = Router(inside, outside, tmp_path)
        with router.tap:
            yield router
    os.sched_setaffinity(0, allowed)


@pytest.fixture(params=["as the kernel allows", "marks"])
def _either_match(request, monkeypatch):
    if request.param == "marks":
        monkeypatch.setattr(Rtnetlink, "has_dscp_rules", lambda _: False)


@pytest.fixture
def routed(router):
    router.sysctl("ipv4/ip_forward=1", "ipv6/conf/all/forwarding=1")
    router.sysctl("ipv4/fib_multipath_hash_policy=1", "ipv6/fib_multipath_hash_policy=1")
    router.ip(*(f"route add {block} proto bgp {via(*sorted(UPLINKS))}" for block in BLOCK.values()))
    return router


def problems(switch):
    return [problem.cause for problem in switch.datapath.repair(switch.ports)]


def installed(router):
    rules = [rule for rule in router.ip("rule show").splitlines(True) if "proto 236" in rule]
    return "".join([router.ip("route show table all proto 236"), *rules])


def check_forwarded(router, case):
    flow = suite.flow_of(case)
    [(port, data)] = router.send(case.packet, segment_size=case.segment_size)
    row = longest_match(TABLE, flow.dst).matrix.rows[forward_by_table(TABLE, flow, case.down).row]
    assert port in {PORTS[slot].name for slot in row}.difference(case.down)
    assert (port, data) == (case.port or port, suite.one_hop_on(case.packet))


def check_dropped(router, case):
    output = router.send(case.packet, segment_size=case.segment_size)
    if case.reason is None:  # the router may answer what is its own
        assert {port for port, _ in output} <= {"down"}
    elif not case.answered:
        assert output == []
    else:
        [(port, data)] = output
        version = case.packet.version
        error, expected = (IP if version == 4 else IPv6)(data), suite.ERRORS[version, case.reason]
        assert (port, error.src, error.dst) == ("down", rig.SWITCH[version], rig.SENDER[version])
        assert bytes(error.payload)[:2] == bytes(expected)[:2]


@pytest.mark.usefixtures("_either_match")
async def test_the_table_of_packets(router, subtests):
    # "No route" goes first, since the kernel limits that error by a rate that cannot be lifted.
    cases = sorted(suite.CASES.items(), key=lambda one: (one[1].down, "no route" not in one[0]))
    down = ()
    async with router.running() as switch:
        for name, case in cases:
            if case.down != down:
                router.unplug(*(down := case.down))
                problems(switch)  # catches up
            if name not in OTHERWISE:
                with subtests.test(name):
                    forwarded = isinstance(case, suite.Forwarded)
                    (check_forwarded if forwarded else check_dropped)(router, case)
        for reason in (Drop.NO_ROUTE, Drop.TTL_EXPIRED, Drop.TOO_BIG):
            assert metric(switch, "drops_total", reason=reason) >= 2


@either_family
async def test_rotated_rows_with_weights_differ_for_every_flow(router, v):
    """The third row has up2 at both ends, which IPv6 does not take as it stands."""
    rows = (0, 1, 2, 2), (2, 2, 0, 1), (2, 0, 1, 2), (1, 2, 2, 0)
    matrix = Matrix(rows, (0, 1, 2, 3))
    async with router.running(replace(TABLE, routes=(route(matrix, BLOCK[v]),))) as switch:
        taken = [router.columns(FAR[v], dscp) for dscp in range(4)]
        columns = {tuple(PORTS[row[column]].name for row in rows) for column in range(4)}
        assert {tuple(own[flow] for own in taken) for flow in taken[0]} == columns
        seeded = proc.read_settings(router.inside, [HASH_SEED])
        assert ["cannot seed" in cause for cause in problems(switch)] == [True] * (not seeded)


@either_family
async def test_a_weight_beyond_the_kernels_limit(router, v):
    heavy = replace(LANES, routes=(route(Matrix(((0,) * 1021 + (1,) * 255,)), BLOCK[v]),))
    async with router.running(heavy):
        shares = Counter(router.columns(FAR[v]).values())
        weights = router.ip("route show table all proto 236").count("dev up0 weight 255")
    assert weights == 4
    assert shares["up0"] > shares["up1"] > 0  # wrong by chance once in 10^12 runs


@either_family
@pytest.mark.usefixtures("_either_match")
async def test_banks_and_counters(router, v):
    def all_to(port):
        return replace(TABLE, routes=(route(port, BLOCK[v]),))

    def seen():
        return [port for dscp in (0, 1, 60) for port in router.ports(FAR[v], dscp)]

    async with router.running(all_to(0)) as switch:
        await switch.stage(1, TWO, all_to(2))
        assert seen() == ["up0", "up0", "up2"]
        await switch.commit(1)
        assert seen() == ["up2", "up0", "up2"]
        await switch.free(0)
        assert seen() == ["up2", "up2", "up2"]
        assert metric(switch, "row_packets_total", row="1") == 5 * 128
        assert metric(switch, "port_packets_total", port="up2", peer="peer-up2") >= 6 * 128
    async with router.open() as switch:
        assert switch.state() == DeviceState((None, TWO), 1)
        assert metric(switch, "row_packets_total", row="1") == 5 * 128


@either_family
@pytest.mark.parametrize("cause", ["no carrier", "set down"])
async def test_no_error_aborts_a_connect_before_a_daemon_sees_the_last_port_go(router, v, cause):
    packet = (IP if v == 4 else IPv6)(src=rig.SENDER[v], dst=FAR[v]) / TCP()
    table = replace(TABLE, routes=(route(0, BLOCK[v]), route(4, rig.SENDER[v])))
    async with router.running(table):
        assert [port for port, _ in router.send(packet)] == ["up0"]
    if cause == "no carrier":
        router.unplug("up0")
    else:
        router.ip("link set dev up0 down")
    assert router.send(packet) == []
    router.run("ip", f"-{v}", "rule", "del", "table", str(DISCARD_TABLE))
    assert [port for port, _ in router.send(packet)] == ["down"]  # the control: an ICMP error


async def test_flow_labels_select_rows(router):
    async with router.running(replace(LANES, selectors=rig.LABELS)):
        assert router.ports(FAR[6], label=9) == {"up1"}
        assert router.ports(FAR[6], dscp=9) == {"up0", "up1", "up2"}


@either_family
@pytest.mark.usefixtures("_either_match")
async def test_rows_follow_the_main_table(routed, v):
    async def expect(selector, ports, address=FAR[v]):
        await until(lambda: routed.ports(address, selector) == ports)

    main = routed.ip("route show table all proto bgp")
    async with routed.running(LANES) as switch:
        assert routed.ip("route show table all proto bgp") == main
        assert routed.ports(FAR[v]) == UPLINKS  # a drain does not touch unmarked traffic
        assert routed.ports(FAR[v], ROW_0) == UPLINKS - {"up3"}
        assert routed.ports(FAR[v], LOW) == {"up0", "up1"}
        assert problems(switch) == []

        routed.ip(f"route replace {BLOCK[v]} proto bgp {via('up0', 'up2', 'up3')}")
        await expect(LOW, {"up0"})
        await expect(HOP, {"up0", "up2"})
        assert problems(switch) == [
            f"the main table has no route by up1 to {BLOCK[v]}, so the rows leave it out"
        ]

        routed.ip(f"route add {PART[v]} proto bgp {via('up3')}")  # no row has it
        await expect(LOW, {"up3"})
        await expect(LOW, {"up0"}, NEAR[v])
        routed.ip(f"route replace blackhole {PART[v]} proto bgp")
        await expect(HIGH, set())
        routed.ip(f"route del {BLOCK[v]}")
        await expect(HIGH, set(), NEAR[v])

        default = "0.0.0.0/0" if v == 4 else "::/0"
        routed.ip(f"route add {default} proto bgp {via('up1', 'up2')}", f"route del {PART[v]}")
        await expect(LOW, {"up1"})
        await expect(HIGH, {"up2"})


@pytest.mark.parametrize("compatible", [0, 1])
async def test_nexthop_objects_and_links_take_routes_along_unannounced(routed, compatible):
    routed.sysctl(f"ipv4/nexthop_compat_mode={compatible}")
    hops = (f"nexthop add id {n + 1} via {link_local(f'up{n}')} dev up{n}" for n in range(3))
    routed.ip(*hops, "nexthop add id 9 group 1/2/3")
    async with routed.running(LANES):
        routed.ip(f"route add {PART[4]} nhid 9 proto bgp", "nexthop del id 1")
        await until(lambda: routed.ports(FAR[4], LOW) == {"up1"})
        routed.ip("nexthop del id 9")
        await until(lambda: routed.ports(FAR[4], LOW) == {"up0", "up1"})
        routed.ip("link set dev up1 down", "link set dev up1 up")  # deletes the hop row's route
        routed.unplug()
        await until(lambda: routed.ports(FAR[4], HOP) == {"up1"})


async def test_the_next_daemon_follows_routing_without_a_controller(routed):
    async with routed.running(LANES):
        before = installed(routed)
    async with routed.open():
        assert installed(routed) == before
    routed.ip(f"route del {BLOCK[4]}", f"route del {BLOCK[6]}")  # FRR restarts meanwhile
    assert routed.ports(FAR[4], HIGH) == {"up2"}
    async with routed.open() as switch:
        assert switch.state() == DeviceState((ONE, None), 0)
        assert routed.ports(FAR[4], HIGH) == routed.ports(FAR[4]) == set()
        routed.ip(f"route add {BLOCK[4]} proto bgp {via('up1', 'up2')}")
        await until(lambda: routed.ports(FAR[4], HIGH) == {"up2"})


@either_family
async def test_a_row_that_no_daemon_keeps_up_does_not_send_a_packet_round_again(routed, v):
    async with routed.running(LANES):
        pass
    routed.ip(f"route replace {BLOCK[v]} proto bgp {via('up3')}")
    assert routed.ports(FAR[v], HIGH) == {"up2"}
    routed.entrance = "up2"  # whose best way is now back through this router
    assert routed.ports(FAR[v], HIGH) == {"up3"}


async def test_a_port_keeps_the_rows_of_routes_that_do_not_lead_to_it(routed):
    other = route(Matrix(((3, 5), (5,)), (0, 1)), "10.2.0.0/16")
    async with routed.running(replace(LANES, routes=(*LANES.routes, other))):
        routed.entrance = "up2"
        routed.ip(f"route add 10.2.0.0/16 proto bgp {via('up3', 'narrow')}")
        await until(lambda: routed.ports(rig.NARROW[4], LOW) == {"narrow"})


@pytest.mark.parametrize(("routing", "port"), [(Routing.AUTO, "up3"), (Routing.OWN, "up1")])
async def test_a_routing_daemon_that_starts_late_takes_over_unless_told(router, routing, port):
    async with router.running(LANES, routing) as switch:
        router.ip(f"route add {BLOCK[4]} proto bird {via('up3')}")
        problems(switch)
        assert router.ports(FAR[4], HOP) == {port}
        assert (router.ports(FAR[4]) == {"up3"}) == (routing is Routing.AUTO)


async def test_rotated_rows_beside_another_order_point_to_lanes(routed):
    rotated = Matrix(((1, 0, 2, 3), (0, 2, 3, 1)), (0, 1))
    async with routed.running(replace(TABLE, routes=(route(rotated, BLOCK[4]),))) as switch:
        assert "first re-path may not move it" in problems(switch)[-1]
        routed.ip(f"route replace {BLOCK[4]} proto bgp {via('up1', 'up0', 'up2', 'up3')}")
        assert not any("re-path" in cause for cause in problems(switch))


async def test_a_strict_reverse_path_check_does_not_see_the_rows(routed):
    routed.ip(f"route add 10.0.0.0/24 proto bgp {via('down', 'narrow')}")
    routed.sysctl("ipv4/conf/down/rp_filter=1")
    back = route(Matrix(((4, 5), (5,)), (0, 1)), "10.0.0.0/24")
    async with routed.running(replace(LANES, routes=(*LANES.routes, back))):
        assert routed.ports(FAR[4], LOW) == {"up0", "up1"}


@either_family
@pytest.mark.parametrize("routing", [Routing.FOLLOW, Routing.OWN])
async def test_an_operators_rules_win_whenever_they_were_added(routed, v, routing):
    def divert(address, *priority):
        routed.run("ip", f"-{v}", "rule", "add", *priority, "to", address, "lookup", "100")

    routed.ip(f"route add {BLOCK[v]} table 100 {via('up3')}")
    divert(FAR[v])  # as most people do, without a priority
    async with routed.running(LANES, routing) as switch:
        assert (routed.ports(FAR[v], HOP), routed.ports(NEAR[v], HOP)) == ({"up3"}, {"up1"})
        before = installed(routed)
        divert(NEAR[v], "priority", "32765")
        assert problems(switch) == []
        assert (routed.ports(NEAR[v], HOP), installed(routed)) == ({"up3"}, before)
        routed.entrance = "up2"
        assert routed.ports(FAR[v]) == {"up3"}


@pytest.mark.needs("nft")
async def test_an_operators_mark_stays_and_an_exports_marks_go(routed, monkeypatch):
    def mark(table, match, value):
        hook = "type filter hook prerouting priority -200"
        chain = f"chain c {{ {hook}; {match} meta mark set {value}; }}"
        routed.run("nft", "-f", "-", text=f"table {table} {{\n{chain}\n}}\n")

    monkeypatch.setattr(Rtnetlink, "has_dscp_rules", lambda _: False)
    mark("ip mine", f"ip daddr {FAR[4]}", 7)
    mark("inet pecmp", f"ip dscp {HOP}", 23601)
    routed.ip(f"route add {BLOCK[4]} table 100 {via('up3')}", "rule add fwmark 7 lookup 100")
    async with routed.running(LANES):
        assert (routed.ports(FAR[4], HOP), routed.ports(NEAR[4], HOP)) == ({"up3"}, {"up1"})


@pytest.mark.needs("nft")
@pytest.mark.usefixtures("_either_match")
async def test_what_other_tools_remove_comes_back(routed):
    async with routed.running(LANES) as switch:
        routed.ip("route flush table all proto 236", "rule flush protocol 236")
        routed.run("nft", "flush", "ruleset")
        assert routed.ports(FAR[4], HOP) == UPLINKS
        assert problems(switch) == []
        assert routed.ports(FAR[4], HOP) == routed.ports(FAR[6], HOP) == {"up1"}


async def test_a_table_that_cannot_be_held_is_refused_and_changes_nothing(router):
    codes = tuple((0, *range(bank + 1, 600, 2)) for bank in (0, 1))
    multicast = replace(PORTS[0], peer_ipv6=ip_address("ff02::1"))
    refused = {
        "route by source": replace(LANES, by_source=(SourceTable((), LANES.routes),)),
        "needs 301 selectors": replace(LANES, selectors=replace(rig.LABELS, codes=codes)),
        "needs 300 next hops": replace(TABLE, routes=(route(Matrix(((0, 1) * 150,)), BLOCK[4]),)),
        "kernel of s1 refuses a route to fd00:1::/32: .*ateway": replace(
            LANES, ports=(multicast, *PORTS[1:])
        ),
    }
    async with router.running(LANES) as switch:
        before = installed(router)
        for cause, table in refused.items():
            with pytest.raises(PecmpError, match=cause):
                await switch.stage(1, TWO, table)
        assert (switch.state(), installed(router)) == (DeviceState((ONE, None), 0), before)


async def test_a_damaged_state_file_leaves_the_main_table_in_charge(routed):
    async with routed.running(LANES):
        [file] = routed.state_dir.iterdir()
    file.write_text(file.read_text()[:-40])
    async with routed.open() as switch:
        assert (switch.state(), installed(routed)) == (DeviceState(), "")


@pytest.mark.needs("nft")
async def test_detaching_leaves_the_router_as_it_was(routed):
    def everything():
        tables = routed.run("nft", "list", "ruleset")
        keys = HASH_SEED, "ipv4/fib_multipath_hash_policy", "ipv6/fib_multipath_hash_fields"
        return installed(routed), tables, proc.read_settings(routed.inside, keys)

    controller = "--controller", f"unix:{routed.state_dir}/absent.sock"
    place = "--node", "s1", "--netns", routed.inside, "--state-dir", routed.state_dir
    before = everything()
    async with routed.running():
        assert all(now != then for now, then in zip(everything(), before, strict=True))
        assert "already runs" in pecmp("switchemu", *controller, *place, "--detach", code=1).stderr
    pecmp("switchemu", *controller, *place, "--detach")
    assert (everything(), list(routed.state_dir.iterdir())) == (before, [])
