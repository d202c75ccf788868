"""`pecmp discover`, on files written as lldpd writes them. Real lldpd is in test_discover.py."""

import json
import zlib
from itertools import product

import pytest

from pecmp.errors import InputError
from pecmp.formats import parse_fabric
from pecmp.formats.lldp import discover, read_cabling
from pecmp.formats.lldp.miscabling import compare
from pecmp.formats.lldp.naming import short_names
from tests.support import pecmp

CABLES = [
    "h1:eth0 tor1:swp1",
    "h2:eth0 tor2:swp1",
    "leaf1:swp1 tor1:swp51",
    "leaf1:swp2 tor2:swp51",
    "leaf2:swp1 tor1:swp52",
    "leaf2:swp2 tor2:swp53",
    "leaf2:swp3 tor2:swp52",
]


def mac(*names):
    return "02:00:" + zlib.crc32(repr(names).encode()).to_bytes(4).hex(":")


def by_mac(node, port):
    return {"id": {"type": "mac", "value": mac(node, port)}, "descr": port}


def by_name(node, port):
    return {"id": {"type": "ifname", "value": port}, "descr": "to the other side"}


def by_mac_alone(node, port):
    return {"id": {"type": "mac", "value": mac(node, port)}}


def by_alias(node, port):
    return {"id": {"type": "local", "value": f"{zlib.crc32(port.encode()) % 900}"}, "descr": port}


def entry(peer, port, port_id=by_mac, name=str, via="LLDP", **more):
    chassis = {"id": {"type": "mac", "value": mac(peer)}, **more.get(peer, {})}
    named = {name(peer): chassis} if name(peer) else chassis
    return {"via": via, "rid": "1", "chassis": named, "port": port_id(peer, port)}


def heard(cables=CABLES, **options):
    tables = {}
    for cable in cables:
        ends = [end.split(":") for end in cable.split()]
        for (node, port), far in (ends, ends[::-1]):
            tables.setdefault(node, []).append({port: entry(*far, **options)})
    return tables


def as_json(table):
    return json.dumps({"lldp": {"interface": table if len(table) > 1 else table[0]}}, indent=2)


def as_json0(table):
    def listed(fields):
        return [{k: [v if isinstance(v, dict) else {"value": v}] for k, v in fields.items()}]

    interfaces = [
        {
            "name": port,
            "via": "LLDP",
            "chassis": listed({**fields, "name": name}),
            "port": listed(one["port"]),
        }
        for item in table
        for port, one in item.items()
        for name, fields in one["chassis"].items()
    ]
    return json.dumps({"lldp": [{"interface": interfaces}]})


def with_repeated_keys(table):
    return '{"lldp": {' + ", ".join(f'"interface": {json.dumps(one)}' for one in table) + "}}"


@pytest.fixture
def read(tmp_path):
    def write_and_read(tables, form=as_json, file="{}.json".format, ignore=(), encoding="utf-8"):
        for node, table in tables.items():
            (path := tmp_path / file(node)).parent.mkdir(exist_ok=True)
            path.write_text(form(table), encoding)
        return read_cabling([tmp_path], ignore)

    return write_and_read


def cables_of(cabling, **options):
    links = discover(cabling, **options).topology.links
    return sorted(f"{x.a}:{x.a_port} {x.b}:{x.b_port}" for x in links)


def fabric(cables=CABLES, ports=True):
    links = [
        dict(
            zip(
                ("ends", "ports"), zip(*(e.split(":") for e in c.split()), strict=True), strict=True
            )
        )
        for c in cables
    ]
    nodes = sorted({node for link in links for node in link["ends"]})
    document = {
        "hosts": [node for node in nodes if node[0] == "h"],
        "switches": [node for node in nodes if node[0] != "h"],
        "links": links if ports else [link["ends"] for link in links],
    }
    return parse_fabric(json.dumps(document)).topology


def differences(cabling, topology):
    return sorted(f"{one.kind}: {one.message}" for one in compare(cabling, topology).differences)


@pytest.mark.parametrize("form", [as_json, as_json0, with_repeated_keys])
@pytest.mark.parametrize("port_id", [by_mac, by_name, by_alias])
def test_every_shape_and_kind_of_port_id_gives_the_same_fabric(read, form, port_id):
    cabling = read(heard(port_id=port_id), form)
    assert (cables_of(cabling), cabling.warnings) == (CABLES, [])
    assert [host.name for host in discover(cabling).topology.hosts] == ["h1", "h2"]
    assert differences(cabling, fabric()) == []


def test_with_mac_addresses_alone_only_parallel_links_are_a_guess(read):
    cabling = read(heard(port_id=by_mac_alone))
    assert cables_of(cabling)[:5] == CABLES[:5]
    assert [warning.rpartition(": ")[2] for warning in cabling.warnings] == ["leaf2–tor2"]


@pytest.mark.parametrize(
    "file", ["{}.dc1.example.net", "lldp-{}.txt", "{}_lldp_neighbors.JSON", "{}/lldpctl.json"]
)
def test_files_may_be_named_as_people_name_them(read, file):
    assert cables_of(read(heard(name="{}.DC1.example.net.".format), file=file.format)) == CABLES


def test_a_file_named_otherwise_is_known_by_address_or_by_its_neighbours(read):
    names = {"tor1": "10.9.0.1.json", "leaf1": "out.json", "h1": "new one.json"}
    tables = heard(tor1={"mgmt-ip": ["10.9.0.1", "fe80::1"]})
    cabling = read(tables, file=lambda node: names.get(node, node))
    assert cables_of(cabling) == CABLES
    assert str(discover(cabling, addresses=True).topology.nodes["tor1"].ipv4) == "10.9.0.1"


@pytest.mark.parametrize("name", ["", "localhost.localdomain", "debian"])
def test_hosts_without_names_of_their_own_take_their_files(read, name):
    assert cables_of(read(heard(name=lambda node: name if node[0] == "h" else node))) == CABLES


def test_a_file_may_say_whose_it_is(tmp_path):
    for number, (node, table) in enumerate(heard(port_id=by_mac_alone).items()):
        own = {"local-chassis": {"chassis": entry(node, "")["chassis"]}}
        (tmp_path / f"{number}.json").write_text(f"{json.dumps(own)}\n{as_json(table)}")
    assert cables_of(read_cabling([tmp_path]))[:5] == CABLES[:5]


def test_a_domain_is_kept_only_where_it_tells_nodes_apart():
    names = ["tor1.a.net", "tor1.b.net", "tor1.b", "Leaf1.a.net", "leaf1", "10.0.0.1", "10.0.0.2"]
    expected = ["tor1.a.net", "tor1.b.net", "tor1.b.net", "leaf1", "leaf1", "10.0.0.1", "10.0.0.2"]
    assert list(map(short_names(names).get, names)) == expected


def test_a_terminals_words_and_windows_encoding_are_skipped(read):
    def pasted(table):
        return f"Welcome!\r\n$ sudo lldpctl -f json\r\n\x1b[1;39m{as_json(table)}\r\n$ exit\r\n"

    assert cables_of(read(heard(), pasted, encoding="utf-16")) == CABLES


def test_links_heard_at_one_end_are_kept(read):
    tables = heard()
    del tables["h1"], tables["leaf2"], tables["leaf1"][0]
    cabling = read(tables)
    assert cables_of(cabling) == CABLES
    assert cabling.warnings == ["kept links that the far end does not hear: tor1:swp51–leaf1"]


def test_the_management_network_is_left_out_whatever_its_switch_is_called(read):
    ends = "tor1:eth0", "tor2:eth0", "leaf1:mgmt0", "h1:eno1", "h2:eno1"
    cabling = read(heard([*CABLES, *(f"{end} sw9:Gi0/{n}" for n, end in enumerate(ends))]))
    assert cables_of(cabling) == CABLES
    assert differences(cabling, fabric()) == []


def test_a_second_voice_on_a_port_is_no_second_link(read):
    tables = heard()
    tables["tor1"].append({"swp1": entry("firmware", "p0", name=lambda node: "")})
    tables["tor1"].append({"swp51": entry("leaf1(SN42)", "swp1", via="CDPv2")})
    for node, peers in {"h1": ("h2", "nas"), "h2": ("h1", "nas")}.items():
        tables[node] += ({"eno1": entry(peer, "eno1")} for peer in peers)
    cabling = read(tables)
    assert cables_of(cabling) == CABLES
    assert [warning.rpartition(": ")[2] for warning in cabling.warnings] == ["h1:eno1, h2:eno1"]


def test_roles_go_by_software_and_shape_where_names_say_nothing(read):
    linux, cumulus = {"descr": "Ubuntu 24.04 Linux 6.8"}, {"descr": "Cumulus Linux version 5.9"}
    cables = ["ash:e1 oak:swp1", "ash:e2 elm:swp1", "fir:e1 oak:swp2", "elm:swp9 oak:swp9"]
    cabling = read(heard(cables, ash=linux, oak=cumulus, elm=cumulus))
    assert {host.name for host in discover(cabling).topology.hosts} == {"ash", "fir"}
    assert [host.name for host in discover(cabling, switches=["ash"]).topology.hosts] == ["fir"]


def test_nodes_and_ports_can_be_ignored(read):
    tables = heard([*CABLES, "leaf1:swp9 isp:xe-0/0/1", "leaf1:swp8 leaf2:swp8"])
    cabling = read(tables, ignore=["isp,leaf2:swp[89]"])
    assert (cables_of(cabling), differences(cabling, fabric())) == (CABLES, [])


def test_each_kind_of_difference_is_named(read):
    swapped = ["leaf1:swp1 tor1:swp52", "leaf2:swp1 tor1:swp51"]
    extra = ["leaf2:swp7 leaf2:swp8", "h2:eth1 tor2:swp2"]
    cabling = read(heard([CABLES[0], *swapped, *CABLES[5:], *extra]))
    assert differences(cabling, fabric()) == [
        "miscabled: h2:eth1 -- tor2:swp2 should be h2:eth0 -- tor2:swp1",
        "miscabled: leaf1:swp1 leads to tor1:swp52, and should lead to tor1:swp51",
        "miscabled: leaf2:swp1 leads to tor1:swp51, and should lead to tor1:swp52",
        "missing: leaf1:swp2 -- tor2:swp51 is missing",
        "unexpected: leaf2:swp7 -- leaf2:swp8 is not in the fabric",
    ]


def test_a_fabric_without_port_names_is_compared_by_its_nodes(read):
    assert differences(read(heard()), fabric(ports=False)) == []
    assert differences(read(heard(CABLES[:-1])), fabric(ports=False)) == [
        "missing: leaf2 -- tor2 is missing"
    ]


def test_a_host_without_lldpd_is_not_taken_to_be_unplugged(read):
    comparison = compare(read(heard(CABLES[1:])), fabric())
    assert (comparison.differences, list(map(str, comparison.unseen))) == (
        [],
        ["h1:eth0 -- tor1:swp1"],
    )


def test_names_in_the_fabric_may_have_domains_and_ports_may_have_been_renamed(read):
    cabling = read(heard(["h1:eth0 tor1:Ethernet1/1", "h2:eth0 tor1:Ethernet1/2"], port_id=by_name))
    cables = ["h1.example.net:eth0 TOR1:Ethernet1_1", "h2:eth0 TOR1:Ethernet1_2"]
    assert (differences(cabling, fabric(cables)), compare(cabling, fabric(cables)).matching) == (
        [],
        2,
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("lldpctl: command not found", "holds no list of LLDP neighbours"),
        ("-----\nLLDP neighbors:\n-----", "is in lldpctl's plain format"),
        ("lldp.eth0.via=LLDP", "is in lldpctl's keyvalue format"),
        ('{"lldp": {\n"interface": [', "2: is cut short"),
        ('{"lldp": {\n\n--More--', "3: is not JSON"),
        ('{"lldp": {}}\n{"lldp": {}}', "holds 2 lists of neighbours"),
        ('{"lldp": {"interface": [7]}}', "neighbour 1 lacks an interface or a chassis"),
        ('{"lldp": ' + "[" * 100_000, "is not what lldpctl prints"),
    ],
    ids=lambda value: value[:24],
)
def test_a_bad_file_is_named(tmp_path, text, cause):
    (tmp_path / "tor1.json").write_text(text)
    with pytest.raises(InputError, match=f"tor1.json: ?{cause}"):
        read_cabling([tmp_path])


def test_two_files_of_one_node_are_refused(read):
    read(heard())
    with pytest.raises(InputError, match=r"is of h1, as is .*h1\.json"):
        read(heard(), file="{}.txt".format)


def test_the_command_prints_a_fabric_and_keeps_off_its_input(read, tmp_path):
    read(heard())
    assert parse_fabric(pecmp("discover", tmp_path).stdout).topology.links == fabric().links
    refused = pecmp("discover", tmp_path, "-o", tmp_path / "h1.json", code=2)
    assert "would replace a node's file" in refused.stderr


def test_what_ansible_saves_is_read(read):
    def as_result(table):
        return json.dumps({"changed": True, "rc": 0, "stdout": as_json(table)})

    assert cables_of(read(heard(), as_result, file=str)) == CABLES


@pytest.mark.parametrize("without_file", [None, "leaf2", "tor2"])
def test_a_bond_is_pointed_out_and_matches_its_link_or_its_members(read, without_file):
    def in_bond(node, port):
        is_member = any(f"{node}:{port}" in cable for cable in CABLES[5:])
        return by_name(node, port) | ({"aggregation": str(len(node))} if is_member else {})

    tables = heard(port_id=in_bond)
    cabling = read({node: table for node, table in tables.items() if node != without_file})
    [warning] = discover(cabling).warnings
    assert "in bonds or port channels" in warning
    assert "leaf2:swp2" in warning
    assert "swp1" not in warning
    as_one = [*CABLES[:5], "leaf2:bond0 tor2:bond7"]
    for cables, ports in product((CABLES, as_one), (True, False)):
        assert differences(cabling, fabric(cables, ports)) == []
    assert differences(cabling, fabric(CABLES[:5])) == [
        "unexpected: leaf2 -- tor2 is not in the fabric"
    ]
