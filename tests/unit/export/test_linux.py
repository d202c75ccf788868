"""Reads the exported commands back as the kernel would, and compares that with the plan."""

import re
from fractions import Fraction
from ipaddress import ip_network

import pytest

from pecmp.compiler import compile_fabric
from pecmp.errors import InputError
from pecmp.export import Match, export_linux
from pecmp.export.linux import _kernel_rows
from pecmp.formats import load_fabric, parse_fabric
from pecmp.selectors import BANKS
from pecmp.table import Matrix
from tests.support import FABRICS, pecmp, pecmp_json


def slots(batch, prefix, code):
    """The interface of each equal slice of the hash range, for one prefix and code point."""
    devices = dict(re.findall(r"nexthop add id (\d+) via \S+ dev (\S+)", batch))
    groups = dict(re.findall(r"nexthop add id (\d+) group (\S+)", batch))
    routes = re.findall(r"route replace (\S+) nhid (\d+)(?: table (\d+))?", batch)
    by_table = {table: nexthop for text, nexthop, table in routes if ip_network(text) == prefix}
    table = dict(re.findall(r"dscp (\d+) table (\d+)", batch)).get(str(code))
    nexthop = by_table.get(table, by_table[""])
    members = [member.partition(",") for member in groups.get(nexthop, nexthop).split("/")]
    assert len({number for number, _, _ in members}) == len(members)
    return [devices[number] for number, _, weight in members for _ in range(int(weight or 1))]


def slices(row):
    return {
        Fraction(i, len(row)): port for i, port in enumerate(row) if not i or port != row[i - 1]
    }


@pytest.mark.parametrize("name", ["leaf-spine", "three-tier", "dual-homed", "uneven"])
def test_every_code_point_gets_its_row_in_order(name):
    plan = compile_fabric(load_fabric(FABRICS / f"{name}.yaml").topology)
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
    rows = [[port for port, _ in runs] for runs in _kernel_rows(matrix, table)]
    assert rows == [[1, 2, 1, 2], [2, 1, 3, 1]]


def test_a_tier_shares_a_seed_and_tiers_do_not():
    files = export_linux(compile_fabric(load_fabric(FABRICS / "three-tier.yaml").topology))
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
