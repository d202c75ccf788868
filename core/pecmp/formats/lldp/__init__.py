"""Finds a fabric in what lldpd has heard on each node.

`dumps` reads one node's `lldpctl -f json`, `naming` works out which names stand for one node, and
`cables` joins what the two ends of each cable have heard. The result becomes a fabric as any other
tool's graph does, or `miscabling` compares it with one.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path

from pecmp.errors import InputError, Problem
from pecmp.formats import LoadedFabric
from pecmp.formats.foreign import add_graph
from pecmp.formats.lldp.cables import Cabling, join
from pecmp.formats.lldp.dumps import find_dumps, read_dump
from pecmp.formats.parsed import ParsedFabric
from pecmp.wording import listing


def read_cabling(paths: Sequence[Path], ignore: Sequence[str] = ()) -> Cabling:
    """`paths` are nodes' files, or folders of them. `ignore` has patterns of NODE or NODE:PORT."""
    files, dumps = find_dumps(paths), []
    problems: list[Problem] = []
    for file in files:
        try:
            dumps.append(read_dump(file))
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(problems)
    place = os.path.commonpath([file.absolute().parent for file in files])
    return join(dumps, ignore, str(paths[0]) if len(paths) == 1 else place)


def discover(
    cabling: Cabling,
    name: str | None = None,
    *,
    hosts: Sequence[str] = (),
    switches: Sequence[str] = (),
    addresses: bool = False,
) -> LoadedFabric:
    """With `addresses`, each node gets the management addresses that it advertises."""
    fabric = ParsedFabric(cabling.source, hosts, switches)
    fabric.rename(name or "discovered")
    add_graph(fabric, cabling.nodes, cabling.links)
    if bonded := [
        f"{node}:{port}" for node, port in cabling.bonds if node in fabric.nodes and port
    ]:
        fabric.warnings.append(
            f"these ports are in bonds or port channels, whose names LLDP does not tell: "
            f"{listing(bonded)}; give each bond one link, with its name as the port"
        )
    if addresses:
        _give_addresses(fabric, cabling)
    else:
        fabric.notes.append("addresses are made up; state the real ones, or give --addresses")
    return LoadedFabric(fabric.finish(), tuple(fabric.notes), tuple(fabric.warnings))


def _give_addresses(fabric: ParsedFabric, cabling: Cabling) -> None:
    lacking: dict[int, list[str]] = {4: [], 6: []}
    for name, spec in list(fabric.nodes.items()):
        own = cabling.addresses.get(name, ())
        ipv4 = next((one for one in own if isinstance(one, IPv4Address)), None)
        ipv6 = next((one for one in own if isinstance(one, IPv6Address)), None)
        fabric.replace_node(replace(spec, ipv4=ipv4, ipv6=ipv6))
        for version, address in ((4, ipv4), (6, ipv6)):
            lacking[version] += [] if address else [name]
    for version, names in lacking.items():
        fabric.note(f"made up the IPv{version} address of those that advertise none", names)
