"""A host's further prefixes, from the fabric file to tables, traces and exports."""

import json
from dataclasses import replace
from ipaddress import ip_address, ip_network

import pytest

from pecmp import planfile
from pecmp.compiler import compile_fabric
from pecmp.errors import InputError
from pecmp.export import export_linux, export_sonic, for_sonic
from pecmp.formats import parse_fabric
from pecmp.forwarding import longest_match
from pecmp.paths import flow, trace
from pecmp.verify import verify, verify_rollout
from pecmp_proto.tables import apply_update, decode_table, encode_table, make_update
from tests.support import pecmp_json

PODS = "10.244.1.0/24, 10.244.1.7, 'fd00:244:1::/64'", "10.244.0.0/24, 192.0.2.53, '2001:db8::53'"


def text(first, second="", more=""):
    hosts = f"hosts:\n  h1: {{prefixes: [{first}]}}\n  h3: {{prefixes: [{second}]{more}}}"
    return f"clos: {{hosts_per_rack: 2, leaves_per_pod: 3}}\n{hosts}"


def plan_of(*prefixes):
    return compile_fabric(parse_fabric(text(*prefixes)).topology)


@pytest.mark.parametrize(
    ("src", "dst"),
    [("10.244.1.9", "10.244.0.9"), ("h1", "192.0.2.53"), ("fd00:244:1::5", "2001:db8::53")],
)
def test_every_row_delivers_to_the_owner_and_back(src, dst):
    plan = plan_of(*PODS)
    assert verify(plan).ok
    packet = flow(plan.topology, src, dst, 40000, 80)
    paths = set()
    for selector in plan.selectors.offsets:
        marked = plan.selectors.mark(packet, selector)
        path = trace(plan, marked)
        assert (path.outcome, path.nodes[0], path.nodes[-1]) == ("delivered", "h1", "h3")
        assert trace(plan, marked.reply()).nodes == path.nodes[::-1]
        paths.add(path.nodes)
    assert len(paths) == 3


def test_a_host_knows_its_own_prefixes_and_routes_only_the_others():
    table = plan_of(*PODS).table("h1")
    assert list(map(str, table.prefixes)) == ["10.244.1.0/24", "10.244.1.7/32", "fd00:244:1::/64"]
    assert longest_match(table, ip_address("10.244.1.9")) is None
    assert longest_match(table, ip_address("10.244.0.9"))


def test_automatic_addresses_keep_out_of_prefixes():
    topology = plan_of("10.0.0.0/22, 'fd00:ec::/33'").topology
    assert str(topology.hosts[0].ipv4) == "10.0.4.1"
    assert str(topology.hosts[0].ipv6) == "fd00:ec:8000::1"


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (("10.9.0.0/16", "10.9.3.0/24"), r":3: h1's prefix 10.9.0.0/16 overlaps h3's 10.9.3.0/24"),
        (("192.0.2.1", "192.0.2.1"), r"h1's prefix 192.0.2.1/32 overlaps h3's 192.0.2.1"),
        (("10.9.0.0/16", "", ", ipv4: 10.9.0.1"), r"overlaps h3's 10.9.0.1"),
        (("10.9.0.1/24",), r":3: .*write 10.9.0.0/24 for the whole block"),
        (("0.0.0.0/0",), "cannot be routed to a host"),
        (("'ff02::/16'",), "cannot be routed to a host"),
        (("pods",), "is not a prefix"),
        (("10.0.0.0/8",), "used up.*smaller prefixes"),
    ],
)
def test_refusals(parts, message):
    with pytest.raises(InputError, match=message):
        parse_fabric(text(*parts))


def test_the_verifier_and_the_plan_reader_find_an_overlap_too():
    plan = plan_of(*PODS)
    hosts = tuple(replace(h, prefixes=(ip_network("192.0.2.0/24"),)) for h in plan.topology.hosts)
    damaged = replace(plan, topology=replace(plan.topology, hosts=hosts))
    assert "overlaps" in verify(damaged).failures[0].message
    with pytest.raises(InputError, match="overlaps"):
        planfile.loads(planfile.dumps(damaged))


def test_a_prefix_may_come_and_go_but_not_move_in_one_update():
    here, nowhere, there = plan_of("192.0.2.53"), plan_of(""), plan_of("", "192.0.2.0/24")
    assert verify_rollout(here, nowhere).ok
    assert verify_rollout(nowhere, there).ok
    assert "packets could loop" in verify_rollout(here, there).failures[0].message


def test_only_a_plan_with_prefixes_needs_the_newer_format():
    for plan, version in (plan_of(""), 1), (plan_of(*PODS), 2):
        assert json.loads(planfile.dumps(plan))["version"] == version
        assert planfile.loads(planfile.dumps(plan)) == plan
        sent = planfile.dumps_topology(plan.topology)
        assert json.loads(sent).get("version", 1) == version
        assert planfile.loads_topology(sent) == plan.topology


def test_a_table_whose_prefixes_change_is_sent_whole():
    table = plan_of(*PODS).table("h1")
    old, new = encode_table(plan_of("10.244.9.0/24").table("h1")), encode_table(table)
    update = make_update(new, old)
    assert not update.HasField("base_cookie")
    assert decode_table(apply_update(update)) == table


def test_both_exports_route_them():
    plan = compile_fabric(for_sonic(parse_fabric(text(*PODS)).topology))
    linux, sonic = export_linux(plan), export_sonic(plan)
    for switch in ("tor1", "leaf2", "tor2"):
        for prefix in ("10.244.0.0/24", "2001:db8::53/128"):
            assert f"route replace {prefix} " in linux[f"{switch}.batch"]
            assert f"ROUTE_TABLE:{prefix}" in sonic[f"{switch}.appl_db.json"]


def test_trace_takes_addresses(tmp_path):
    (file := tmp_path / "f.yaml").write_text(text(*PODS))
    assert pecmp_json("trace", file, "h2", "2001:db8::53")["path"][-1] == "h3"
    with pytest.raises(InputError, match="mixes IPv4 and IPv6"):
        flow(plan_of(*PODS).topology, "10.244.1.9", "2001:db8::53", 1, 2)


def test_a_table_tells_a_made_up_port_name_from_a_given_one():
    tor = "a switch with a long name"
    links = f"[{{ends: [h1, {tor}], count: 3}}, {{ends: [h1, {tor}], ports: [eth0, null]}}]"
    plan = compile_fabric(parse_fabric(f"hosts: [h1]\nswitches: [{tor}]\nlinks: {links}").topology)
    ports = plan.table("h1").ports
    assert len(ports) == 4
    assert [port.name for port in ports if not port.has_default_name] == ["eth0"]
