"""A lab whose switches run the real FRR."""

import json
from pathlib import Path

import pytest

from pecmp.errors import InputError, PecmpError
from pecmp.formats import parse_fabric
from pecmp_lab import Down
from pecmp_lab.frr import routers
from tests.support import pecmp

needs_frr = pytest.mark.needs("zebra", "bgpd", "bfdd", "vtysh", "ip")
TOPOLOGY = parse_fabric("clos: {leaves_per_pod: 2}").topology


@needs_frr
async def test_bgp_fills_the_main_table_again_after_faults_and_restarts(start_lab):
    folders = [Path(parent, "frr") for parent in ("/run", "/var/lib", "/var/tmp")]
    before = [folder.exists() for folder in folders]
    lab = await start_lab(TOPOLOGY, routing="bgp", datapath="kernel")
    show = "lab", "exec", "--lab", lab.name, "tor1", "--", "vtysh", "-c"
    peers = json.loads(pecmp(*show, "show bgp neighbors json").stdout)
    assert {port: peer["bgpState"] for port, peer in peers.items()} == {
        "to-leaf1": "Established",
        "to-leaf2": "Established",
    }
    assert all("peerBfdInfo" in peer for peer in peers.values())
    routes = await lab["tor1"].run("ip", "-json", "route", "show", "proto", "bgp")
    assert lab["h2"].ipv4 in {route["dst"] for route in json.loads(routes.stdout)}

    await lab.inject(Down("tor2"))
    await lab.daemons["frr-leaf1"].restart()
    await lab.heal()
    await routers.wait_converged(lab.record, TOPOLOGY)
    await lab.wait_for_traffic()
    assert [folder.exists() for folder in folders] == before


async def test_what_cannot_run_is_refused(start_lab, monkeypatch):
    with pytest.raises(InputError, match="the bpf datapath does not follow BGP"):
        await start_lab(TOPOLOGY, routing="bgp", datapath="bpf")
    with pytest.raises(InputError, match="cannot route by 'rip'"):
        await start_lab(TOPOLOGY, routing="rip")
    monkeypatch.setattr(routers.shutil, "which", lambda *_, **__: None)
    with pytest.raises(PecmpError, match="needs FRR, and there is no zebra; install the package"):
        await start_lab(TOPOLOGY, routing="bgp")
