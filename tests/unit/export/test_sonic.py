"""Loads the export into a model of SONiC's tables, with their rules, and compares with the plan."""

import json
import re
from collections import Counter
from dataclasses import replace
from fractions import Fraction

import pytest

from pecmp import planfile
from pecmp.compiler import compile_fabric
from pecmp.errors import InputError
from pecmp.export import ExportError, export_sonic, for_sonic
from pecmp.formats import load_fabric, parse_fabric
from pecmp.selectors import BANKS
from pecmp.table import Matrix
from tests.support import FABRICS, ROOT, pecmp, pecmp_json


class Sonic:
    def __init__(self, files, switch):
        self.switch, self.tables = switch, {}
        self.load(files)

    def load(self, files):
        self.files = files
        self.config = json.loads(files[f"{self.switch}.config_db.json"])
        # The patterns and references of sonic-dscp-fc-map.yang and sonic-port-qos-map.yang.
        for name, classes in self.config["DSCP_TO_FC_MAP"].items():
            assert re.fullmatch(r"[a-zA-Z0-9][-a-zA-Z0-9_]{0,31}", name)
            assert all(re.fullmatch(r"6[0-3]|[1-5]?[0-9]", dscp) for dscp in classes)
            assert all(re.fullmatch(r"[0-7]", number) for number in classes.values())
        assert all(port.startswith("Ethernet") for port in self.config["PORT_QOS_MAP"])
        for operation in json.loads(files[f"{self.switch}.appl_db.json"]):
            kind = operation.pop("OP")
            [(key, fields)] = operation.items()
            name = key.partition(":")[2]
            if kind == "DEL":
                assert not any(name in self.uses(other) for other in self.tables.values())
                self.tables.pop(name, None)
                continue
            assert all(isinstance(value, str) for value in fields.values())
            assert len(set(self.uses(fields))) == len(self.uses(fields))
            assert set(self.uses(fields)) <= self.tables.keys()
            assert "nexthop_group" in fields or self.tables.get(name, fields) == fields
            self.tables[name] = fields

    @staticmethod
    def uses(fields):
        names = (fields.get(key, "") for key in ("members", "selection_map", "nexthop_group"))
        return [name for own in names if own for name in own.split(",")]

    def shares(self, prefix, dscp):
        """By neighbour. Order is lost, as in SONiC."""
        group = self.tables[self.tables[str(prefix)]["nexthop_group"]]
        if "members" in group:
            forwarding_class = self.config["DSCP_TO_FC_MAP"]["pecmp"][str(dscp)]
            index = self.tables[group["selection_map"]][forwarding_class]
            group = self.tables[group["members"].split(",")[int(index)]]
        ports = group["ifname"].split(",")
        assert len(set(ports)) == len(ports) == len(group["nexthop"].split(","))
        assert set(ports) <= self.config["PORT_QOS_MAP"].keys()
        weights = map(int, group["weight"].split(","))
        peers = (self.config["DEVICE_NEIGHBOR"][port]["name"] for port in ports)
        return shares([p for p, weight in zip(peers, weights, strict=True) for _ in range(weight)])


def shares(peers):
    return {peer: Fraction(slots, len(peers)) for peer, slots in Counter(peers).items()}


def plan_of(text):
    return compile_fabric(for_sonic(parse_fabric(text).topology))


@pytest.mark.parametrize("name", ["leaf-spine", "three-tier", "dual-homed", "uneven"])
def test_every_code_point_gets_its_rows_shares(name):
    plan = compile_fabric(for_sonic(load_fabric(FABRICS / f"{name}.yaml").topology))
    files = export_sonic(plan)
    selector_of = {code: s for bank in BANKS for s, code in enumerate(plan.selectors.codes[bank])}
    for switch in plan.topology.switches:
        table, sonic = plan.table(switch.name), Sonic(files, switch.name)
        for route in table.routes:
            for code in range(64):
                row = [table.ports[i].peer for i in route.matrix.row(selector_of.get(code, 0))]
                assert all(sonic.shares(prefix, code) == shares(row) for prefix in route.prefixes)


def test_a_repath_moves_whatever_the_order_and_the_hash():
    plan = plan_of("clos: {leaves_per_pod: 5}")
    sonic, codes = Sonic(export_sonic(plan), "tor1"), plan.selectors.codes[0]
    prefix = plan.topology.subnets[1].ipv4
    used = {s: sonic.shares(prefix, codes[s]).keys() for s in plan.selectors.offsets}
    assert len(used[0]) == 5
    for start in plan.selectors.start:
        assert plan.selectors.successors[start]
        assert all(used[start].isdisjoint(used[s]) for s in plan.selectors.successors[start])


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("clos: {leaves_per_pod: 4}\npolicy: {offsets: spread}", "differ only in order"),
        ("clos: {}\nselector: {field: flow_label}", "not by the flow label"),
        (
            "clos: {leaves_per_pod: 8}\npolicy: {hop: true}",
            r"needs 1\d forwarding classes and has 8",
        ),
    ],
)
def test_what_sonic_cannot_hold_is_refused(text, reason):
    with pytest.raises(ExportError, match=reason):
        export_sonic(plan_of(text))


def test_more_classes_admit_more_hop_rows():
    assert export_sonic(plan_of("clos: {leaves_per_pod: 8}\npolicy: {hop: true}"), classes=16)


def test_overlapping_lanes_fail_verification():
    plan = plan_of("clos: {leaves_per_pod: 4}")

    def overlap(route):
        whole, *halves = route.matrix.rows
        rows = whole, *(tuple({*half, whole[0], whole[-1]}) for half in halves)
        return replace(route, matrix=Matrix(rows, route.matrix.row_of))

    routes = {**plan.routes, "tor1": tuple(map(overlap, plan.routes["tor1"]))}
    with pytest.raises(ExportError, match="does not keep its guarantees"):
        export_sonic(replace(plan, routes=routes))


def test_a_stored_plan_is_exported_only_if_no_order_of_members_can_break_it():
    stored = ROOT / "tests/compatibility/a177894/plans"
    plan = planfile.load(stored / "subsets.json")
    with pytest.raises(ExportError, match=r"uses DSCP 3, 4, 5.*stock QoS map"):
        export_sonic(plan)
    granted = replace(plan.topology.selector, granted=tuple(range(1, 64)))
    assert export_sonic(replace(plan, topology=replace(plan.topology, selector=granted)))
    with pytest.raises(ExportError, match=r"in some order: .* does not escape switch leaf"):
        export_sonic(planfile.load(stored / "ranked.json"))


@pytest.mark.parametrize("homing", ["false", "shared"])
def test_the_exported_groups_keep_successors_apart_in_both_directions(homing):
    """Follows every member of every exported group, so neither order nor hash can matter."""
    plan = plan_of(
        f"clos: {{pods: 2, leaves_per_pod: 3, spines_per_plane: 2, dual_homed: {homing}}}"
    )
    files, topology = export_sonic(plan), plan.topology
    switches = {switch.name: Sonic(files, switch.name) for switch in topology.switches}

    def crossed(src, dst, lane):
        address, code = topology.nodes[dst].ipv4, plan.selectors.codes[0][lane]
        seen = [topology.ports[src][port].peer for port in plan.route(src, dst).matrix.row(lane)]
        for name in seen:
            routes = plan.table(name).routes
            [prefix] = (p for route in routes for p in route.prefixes if address in p)
            seen += switches[name].shares(prefix, code).keys() - {dst, *seen}
        return set(seen)

    both = {s: crossed("h1", "h4", s) | crossed("h4", "h1", s) for s in plan.selectors.lanes}
    for lane, own in both.items():
        [successor] = plan.selectors.successors[lane]
        assert own & both[successor] == ({"tor1", "tor4"} if homing == "false" else set())


def test_the_command_says_that_it_chose_lanes_and_writes_nothing_when_it_refuses(tmp_path):
    arguments = "export", FABRICS / "leaf-spine.yaml", "--format", "sonic", "-o", tmp_path / "out"
    assert "forwarding classes" in pecmp(*arguments, "--classes", 2, code=1).stderr
    assert not list(tmp_path.iterdir())
    assert "`offsets: lanes` and `max_lanes: 2`" in pecmp(*arguments).stderr
    assert len(list((tmp_path / "out").iterdir())) == 12


def test_a_later_export_leaves_nothing_of_the_earlier_even_if_one_was_skipped(tmp_path):
    def export(text, folder):
        (tmp_path / "f.yaml").write_text(text)
        arguments = tmp_path / "f.yaml", "--format", "sonic", "-o", tmp_path / folder
        return pecmp_json("export", *arguments)["files"]

    sonic = Sonic(export("clos: {racks_per_pod: 3, leaves_per_pod: 4}", "out"), "tor1")
    skipped = export_sonic(plan_of("clos: {leaves_per_pod: 3}"), earlier=sonic.files)
    (tmp_path / "out/tor1.appl_db.json").write_text(skipped["tor1.appl_db.json"])
    last, before = "clos: {leaves_per_pod: 2}", dict(sonic.tables)
    sonic.load(export(last, "out"))
    assert sonic.tables == Sonic(export_sonic(plan_of(last)), "tor1").tables
    assert any(name.startswith("pecmp_group") for name in before.keys() & sonic.tables.keys())
    with pytest.raises(InputError, match=r"tor1\.appl_db\.json: this is not an earlier export"):
        export_sonic(plan_of(last), earlier={"tor1.appl_db.json": '[{"VLAN:1": {}}]'})


def test_the_class_map_is_bound_to_a_port_channels_members():
    plan = plan_of("""
        hosts: [h1, h2]
        switches: [a, b]
        links:
          - {ends: [h1, a], ports: [eth0, Ethernet8]}
          - {ends: [h2, b], ports: [eth0, Ethernet8]}
          - {ends: [a, b], ports: [PortChannel1, PortChannel1]}
    """)
    channels = {"PortChannel1": ["Ethernet0", "Ethernet4"], "b:PortChannel1": ["Ethernet12"]}
    files = export_sonic(plan, port_channels=channels)
    assert Sonic(files, "a").config["PORT_QOS_MAP"].keys() == {f"Ethernet{n}" for n in (0, 4, 8)}
    assert Sonic(files, "b").config["PORT_QOS_MAP"].keys() == {"Ethernet8", "Ethernet12"}
    assert '"ifname": "PortChannel1"' in files["a.appl_db.json"]
    for wrong, kind, cause in (
        ({}, ExportError, "bound to the members of PortChannel1 on a"),
        ({"c:PortChannel1": ["Ethernet0"]}, InputError, "has no port channel c:PortChannel1"),
        ({"PortChannel1": [""]}, InputError, "'' cannot be a member"),
        ({"PortChannel1": ["Ethernet8"]}, InputError, "Ethernet8 of a would belong to two links"),
    ):
        with pytest.raises(kind, match=cause):
            export_sonic(plan, port_channels=wrong)
