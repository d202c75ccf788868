"""Finding a host's interfaces, and the next hops that its routing allows."""

from ipaddress import ip_address, ip_network
from types import SimpleNamespace

import pytest

from pecmp.compiler import compile_fabric
from pecmp.formats import load_fabric
from pecmp_agent.nics import find_nics, policy_problems
from pecmp_agent.routing import HostRouting
from pecmp_runtime.netlink import LOCAL_TABLE, MAIN_TABLE, Interface, KernelRoute, KernelRule
from tests.support import FABRICS

A, B, MANAGEMENT, VLAN = 2, 3, 4, 5
INTERFACES = {"eth0": Interface(A, True, 1500), "eth1": Interface(B, True, 1500)}


def route(prefix, *interfaces, table=MAIN_TABLE, metric=0):
    return KernelRoute(ip_network(prefix), table, metric, dict.fromkeys(interfaces))


def rule(table, priority=100, **selectors):
    for name in {"source", "destination"} & selectors.keys():
        selectors[name] = ip_network(selectors[name])
    return KernelRule(4, priority, table, **selectors)


def routing(routes, rules):
    rules = *rules, rule(MAIN_TABLE, 32766)
    return HostRouting(routes, rules, [ip_address("10.0.0.1")], {A, B}, {A, B, VLAN})


def permitted(*routes, rules=()):
    return {
        str(prefix): set(hops[0]) for prefix, hops in routing(routes, rules).permitted().items()
    }


def test_the_best_route_of_each_prefix_counts_even_if_it_leads_elsewhere():
    assert permitted(
        route("0.0.0.0/0", A, metric=10),
        route("0.0.0.0/0", A, B, metric=20),
        route("10.1.0.0/16", A, B),
        route("10.2.0.0/16", MANAGEMENT),
    ) == {"0.0.0.0/0": {A}, "10.1.0.0/16": {A, B}, "10.2.0.0/16": set()}


def test_another_table_narrows_only_what_it_routes_over_these_interfaces():
    assert permitted(
        route("0.0.0.0/0", A, B),
        route("10.1.1.0/24", A, B),
        route("10.1.0.0/16", B, table=7),
        route("0.0.0.0/0", MANAGEMENT, table=8),
        rules=[rule(7, asks_more=True), rule(8, asks_more=True)],
    ) == {"0.0.0.0/0": {A, B}, "10.1.0.0/16": {B}, "10.1.1.0/24": {B}}


@pytest.mark.parametrize(
    ("rules", "wanted"),  # own, local and forwarded packets, each without and with a mark
    [
        ([], "AB AB AB AB AB AB"),
        ([rule(7)], "B B B B B B"),
        ([rule(7, source="10.0.0.1")], "B B B B B B"),
        ([rule(7, source="192.0.2.2")], "AB AB B B AB AB"),
        ([rule(7, source="172.17.0.0/16")], "AB AB B B B B"),
        ([rule(7, source="10.0.0.2", inverted=True)], "B B B B B B"),
        ([rule(7, needs_mark=True)], "AB B AB B AB B"),
        ([rule(7, needs_mark=True), rule(8, needs_mark=True)], "AB - AB - AB -"),
        ([rule(7, needs_device=True)], "AB AB AB AB AB AB"),
        ([rule(7, forwarded=False)], "B B B B AB AB"),
        ([rule(None, forwarded=True, asks_more=True)], "AB AB AB AB - -"),
        ([rule(7, destination="10.9.0.0/16")], "AB AB AB AB AB AB"),
        ([rule(7, suppressed_length=0)], "AB AB AB AB AB AB"),
        ([rule(9, needs_mark=True)], "AB - AB - AB -"),
        ([rule(0, goto=200, needs_mark=True), rule(MAIN_TABLE), rule(7, 200)], "AB B AB B AB B"),
    ],
)
def test_a_table_narrows_only_the_packets_that_a_rule_may_give_it(rules, wanted):
    sides = {MAIN_TABLE: (A, B), 7: (B,), 8: (A,), 9: (VLAN,)}
    routes = [route("0.0.0.0/0", *hops, table=table) for table, hops in sides.items()]
    routes.append(route("192.0.2.2", table=LOCAL_TABLE))
    by_sender = routing(routes, rules).permitted()[ip_network("0.0.0.0/0")]
    names = ("".join("AB"[index - A] for index in sorted(hops)) or "-" for hops in by_sender)
    assert " ".join(names) == wanted


def test_a_rule_by_destination_makes_a_prefix_of_its_own():
    routes = route("0.0.0.0/0", A, B), route("0.0.0.0/0", B, table=7)
    rules = [rule(7, destination="10.9.0.0/16")]
    assert permitted(*routes, rules=rules) == {"0.0.0.0/0": {A, B}, "10.9.0.0/16": {B}}


def test_only_a_rule_that_takes_the_choice_from_all_is_a_problem():
    table = compile_fabric(load_fabric(FABRICS / "dual-homed.yaml").topology).table("h1")
    rules = [rule(7, 50, needs_mark=True), rule(8, 60, asks_more=True), rule(7, 70, asks_more=True)]

    def causes(*main):
        tables = {MAIN_TABLE: main, 7: (B,), 8: (A, B)}
        routes = [route("0.0.0.0/0", *hops, table=number) for number, hops in tables.items()]
        own = table.ipv4, table.ipv6
        host = HostRouting(routes, [*rules, rule(MAIN_TABLE, 32766)], own, {A, B}, {A, B})
        return [problem.cause.split(" keeps")[0] for problem in policy_problems(table, host)]

    assert (causes(A, B), causes(B)) == (["IPv4 routing rule 70"], [])


def test_unnamed_ports_are_told_apart_by_their_gateways_and_outlast_them():
    table = compile_fabric(load_fabric(FABRICS / "dual-homed.yaml").topology).table("h1")
    first, second = table.ports

    def find(hops, earlier):
        default = KernelRoute(ip_network("0.0.0.0/0"), MAIN_TABLE, 0, hops)
        kernel = SimpleNamespace(route_to=lambda *addresses: default, stacked_on=set)
        return find_nics(table, INTERFACES, kernel, earlier)

    found = find({A: second.peer_ipv4, B: first.peer_ipv4}, {})
    assert (found.ifindexes, found.problems) == ({first.name: B, second.name: A}, [])
    assert find({A: second.peer_ipv4}, found.ifindexes) == found
    unnumbered = find(dict.fromkeys((A, B), ip_address("fe80::1")), {})
    assert [str(problem).split(" (")[0] for problem in unnumbered.problems] == [
        f"no route shows which interface leads to {port.peer}" for port in table.ports
    ]
