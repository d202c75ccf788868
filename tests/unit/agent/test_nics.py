"""Finding a host's interfaces, and the next hops that its routing allows."""

from ipaddress import ip_address, ip_network
from types import SimpleNamespace

from pecmp.compiler import compile_fabric
from pecmp.formats import load_fabric
from pecmp_agent.nics import find_nics, permitted_hops
from pecmp_runtime.netlink import MAIN_TABLE, Interface, KernelRoute
from tests.support import FABRICS

A, B, MANAGEMENT = 2, 3, 4
INTERFACES = {"eth0": Interface(A, True, 1500), "eth1": Interface(B, True, 1500)}


def route(prefix, *interfaces, table=MAIN_TABLE, metric=0):
    return KernelRoute(ip_network(prefix), table, metric, dict.fromkeys(interfaces))


def permitted(*routes):
    return {str(prefix): set(hops) for prefix, hops in permitted_hops(routes, {A, B}).items()}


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
    ) == {"0.0.0.0/0": {A, B}, "10.1.0.0/16": {B}, "10.1.1.0/24": {B}}


def test_unnamed_ports_are_told_apart_by_their_gateways_and_outlast_them():
    table = compile_fabric(load_fabric(FABRICS / "dual-homed.yaml").topology).table("h1")
    first, second = table.ports

    def find(hops, earlier):
        default = KernelRoute(ip_network("0.0.0.0/0"), MAIN_TABLE, 0, hops)
        kernel = SimpleNamespace(route_to=lambda address: default, stacked_on=set)
        return find_nics(table, INTERFACES, kernel, earlier)

    found = find({A: second.peer_ipv4, B: first.peer_ipv4}, {})
    assert (found.ifindexes, found.problems) == ({first.name: B, second.name: A}, [])
    assert find({A: second.peer_ipv4}, found.ifindexes) == found
    unnumbered = find(dict.fromkeys((A, B), ip_address("fe80::1")), {})
    assert [str(problem).split(" (")[0] for problem in unnumbered.problems] == [
        f"no route shows which interface leads to {port.peer}" for port in table.ports
    ]
