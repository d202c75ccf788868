"""`pecmp discover` on what Debian's lldpd hears in a lab."""

from dataclasses import replace

import pytest

from examples.save_lldp import save
from pecmp.formats import load_fabric, parse_fabric
from tests.support import pecmp, pecmp_json

FABRIC = """
name: rack
hosts: {h1: {ipv4: 192.0.2.1, ipv6: "2001:db8::1"}, oak: {ipv4: 192.0.2.2}}
switches: [tor1, tor2, leaf1, leaf2]
links:
  - {ends: [h1, tor1], ports: [eth0, swp1]}
  - {ends: [oak, tor2], ports: [eth0, swp1]}
  - {ends: [tor1, leaf1], ports: [swp51, swp1]}
  - {ends: [tor1, leaf2], ports: [swp52, swp1]}
  - {ends: [tor2, leaf1], ports: [swp51, swp2]}
  - {ends: [tor2, leaf2], ports: [swp52, swp3]}
  - {ends: [tor2, leaf2], ports: [swp53, swp2]}
"""


@pytest.mark.needs("lldpd", "lldpcli", "unshare", "mount")
async def test_the_fabric_is_found_and_swapped_cables_are_named(start_lab, tmp_path):
    topology = parse_fabric(FABRIC).topology
    lab, folder, file = (
        await start_lab(topology, datapath="kernel"),
        tmp_path / "lldp",
        tmp_path / "rack.yaml",
    )
    settings = {
        "tor1": ["system hostname TOR1.dc1.example.net", "lldp portidsubtype ifname"],
        "leaf2": ["system hostname leaf2.dc1.example.net"],
    }
    await save(lab, folder, settings, json0=["tor2", "h1"])
    (folder / "tor1.json").rename(folder / "tor1.dc1.example.net.json")
    (folder / "leaf1.json").unlink()  # as for a switch that has no lldpctl

    pecmp("discover", folder, "--addresses", "-o", file)
    found = load_fabric(file).topology
    assert {link.speed for link in found.links} == {10**10}  # as a veth says
    assert replace(found, links=tuple(replace(x, speed=None) for x in found.links)) == topology

    file.write_text(FABRIC)
    assert pecmp("discover", folder, "--against", file).stdout.startswith(
        "7 links as in the fabric"
    )
    file.write_text(
        FABRIC.replace("[swp51, swp1]", "[X, swp1]")
        .replace("[swp52, swp1]", "[swp51, swp1]")
        .replace("X", "swp52")
    )
    result = pecmp_json("discover", folder, "--against", file, code=1)
    assert sorted(one["message"] for one in result["differences"]) == [
        "leaf1:swp1 leads to tor1:swp51, and should lead to tor1:swp52",
        "leaf2:swp1 leads to tor1:swp52, and should lead to tor1:swp51",
    ]
