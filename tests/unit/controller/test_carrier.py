from collections import Counter

from pecmp_controller.coordination import carrier
from pecmp_controller.coordination.carrier import HOLD_DOWN, CarrierView
from tests.unit.controller.rig import fabric

LINK = frozenset({("leaf2", "to-tor1")})


def shares(rig):
    """Of tor1's ordinary traffic toward h3."""
    device, h3 = rig.devices["tor1"], rig.topology.nodes["h3"].ipv4
    table = device.tables[device.active]
    row = next(r for r in table.routes if any(h3 in p for p in r.prefixes)).matrix.rows[0]
    return {peer: n / len(row) for peer, n in Counter(table.ports[i].peer for i in row).items()}


async def test_capacity_weights_follow_carrier(start_rig, monkeypatch):
    monkeypatch.setattr(carrier, "HOLD_DOWN", 0)
    rig = await start_rig(fabric("uneven"))
    before = shares(rig)
    rig.sessions["tor3"].report_carrier(["to-leaf2"])  # two hops from tor1
    status = await rig.until(lambda status: status.version == 2 and status.converged)
    assert (list(status.links_down), list(status.drained)) == (["leaf2:to-tor3--tor3:to-leaf2"], [])
    assert shares(rig) == {"leaf1": 0.5, "leaf3": 0.5} != before
    assert not (await rig.operator.apply(fabric("uneven"))).changed
    rig.sessions["tor3"].report_carrier([])
    await rig.until(lambda status: status.version == 3 and status.converged)
    assert shares(rig) == before


async def test_a_link_drained_while_down_stays_drained_when_it_returns(start_rig, monkeypatch):
    monkeypatch.setattr(carrier, "HOLD_DOWN", 0)
    rig = await start_rig(fabric("uneven"))
    rig.sessions["tor1"].report_carrier(["to-leaf2"])
    await rig.until(lambda status: status.links_down and status.converged)
    await rig.operator.drain("tor1", toward="leaf2")
    rig.sessions["tor1"].report_carrier([])
    status = await rig.until(lambda status: not any(node.ports_down for node in status.nodes))
    assert (len(status.drained), len(status.links_down)) == (1, 0)


def test_a_flapping_link_stays_out_until_it_has_been_back_a_while():
    view, topology = CarrierView(), fabric("uneven")
    view.report("tor1", ["to-leaf2"], now=0)
    view.report("tor1", [], now=1)
    assert view.links_down(topology, LINK, now=1 + HOLD_DOWN / 2) == LINK
    assert view.links_down(topology, LINK, now=1 + HOLD_DOWN) == set()


def test_after_a_restart_a_link_stays_out_until_an_end_speaks():
    view, topology = CarrierView(), fabric("uneven")
    assert view.links_down(topology, LINK, now=0) == LINK
    view.report("leaf2", [], now=0)
    assert view.links_down(topology, LINK, now=0) == set()


def test_equal_weights_and_a_hosts_only_link_are_left_alone():
    view = CarrierView()
    view.report("tor1", ["to-h1", "to-leaf2"], now=0)
    assert view.links_down(fabric("uneven"), (), now=0) == LINK
    assert view.links_down(fabric("leaf-spine"), (), now=0) == set()
