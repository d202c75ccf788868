"""Reads the exported commands back as the kernel would, and compares that with the plan."""

import re
from dataclasses import replace
from fractions import Fraction
from ipaddress import ip_network

import pytest

from pecmp.compiler import compile_fabric
from pecmp.errors import InputError
from pecmp.export import ExportError, Match, export_linux
from pecmp.fib import Fib
from pecmp.formats import parse_fabric
from pecmp.selectors import BANKS
from pecmp.table import Matrix, TableRoute
from tests.support import FABRICS, pecmp, pecmp_json, rotated


def slots(batch, prefix, code):
    """The interface of each equal slice of the hash range, for one prefix and code point."""
    routes = re.findall(r"route replace (\S+) (?:table (\d+)|metric \d+) protocol 236 (.*)", batch)
    by_table = {table: hops for text, table, hops in routes if ip_network(text) == prefix}
    table = dict(re.findall(r"dscp (\d+) protocol 236 table (\d+)", batch)).get(str(code))
    hops = re.findall(r"dev (\S+) onlink(?: weight (\d+))?", by_table.get(table, by_table[""]))
    return [device for device, weight in hops for _ in range(int(weight or 1))]


def slices(row):
    return {
        Fraction(i, len(row)): port for i, port in enumerate(row) if not i or port != row[i - 1]
    }


@pytest.mark.parametrize("name", ["leaf-spine", "three-tier", "dual-homed", "uneven"])
def test_every_code_point_gets_its_row_in_order(name):
    plan = compile_fabric(rotated(name))
    files = export_linux(plan)
    selector_of = {code: s for bank in BANKS for s, code in enumerate(plan.selectors.codes[bank])}
    for switch in plan.topology.switches:
        table, batch = plan.table(switch.name), files[f"{switch.name}.batch"]
        rules = [line for line in batch.splitlines() if line.startswith(("rule", '# "'))]
        assert files[f"{switch.name}.ipv6.batch"].splitlines()[1:] == rules
        for route in table.routes:
            for code in range(64):
                row = [table.ports[i].name for i in route.matrix.row(selector_of.get(code, 0))]
                for prefix in (route.prefixes[0], route.prefixes[-1]):
                    assert slices(slots(batch, prefix, code)) == slices(row)


def test_rows_of_different_lengths_stay_apart_under_scaling():
    table = compile_fabric(parse_fabric("clos: {leaves_per_pod: 3}").topology).table("tor1")
    matrix = Matrix(((1, 2), (2, 1, 3, 1)), (0, *[1] * (table.selectors.count - 1)))
    fib = Fib(replace(table, routes=(TableRoute((), matrix),)))
    rows = [[member.port for member in members] for members in fib.all_members()]
    assert rows == [[1, 2, 1, 2], [2, 1, 3, 1]]


def test_only_rotated_rows_set_the_seed():
    for offsets in ("lanes", "spread"):
        plan = compile_fabric(parse_fabric(f"clos: {{}}\npolicy: {{offsets: {offsets}}}").topology)
        assert ("seed" in export_linux(plan)["tor1.sysctl.conf"]) == (offsets == "spread")


def test_a_route_too_wide_for_ip_is_refused():
    text = "clos: {leaves_per_pod: 73}\npolicy: {offset: false}"
    with pytest.raises(ExportError, match="needs 73 next hops, too many for `ip`"):
        export_linux(compile_fabric(parse_fabric(text).topology), ["tor1"])


def test_a_tier_shares_a_seed_and_tiers_do_not():
    files = export_linux(compile_fabric(rotated("three-tier")))
    seeds = {
        name: re.search(r"seed = (\d+)", files[f"{name}.sysctl.conf"])[1]
        for name in ("tor1", "tor4", "leaf1")
    }
    assert seeds["tor1"] == seeds["tor4"] != seeds["leaf1"]


def test_flow_labels_need_marks():
    plan = compile_fabric(parse_fabric("clos: {}\nselector: {field: flow_label}").topology)
    assert "ip6 flowlabel map" in export_linux(plan)["tor1.nft"]
    with pytest.raises(InputError, match="use --match fwmark"):
        export_linux(plan, match=Match.DSCP)


def test_a_name_reaches_neither_a_path_nor_a_command(tmp_path):
    fabric = tmp_path / "f.yaml"
    fabric.write_text("switches: ['../$(x) y', b]\nlinks: [['../$(x) y', b]]")
    files = pecmp_json("export", fabric, "--format", "linux", "-o", tmp_path / "out")["files"]
    assert {path.name: path.read_text() for path in (tmp_path / "out").iterdir()} == files
    assert "$(" not in "".join([*files, *files.values()])


def test_only_switches_are_exported():
    arguments = FABRICS / "leaf-spine.yaml", "--format", "linux", "--switch", "h1"
    assert "h1 is a host" in pecmp("export", *arguments, code=2).stderr
