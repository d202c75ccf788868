"""Changes to a fabric in which hosts, switches and whole racks are off or frozen."""

from dataclasses import replace

import pytest

from pecmp.compiler import compile_fabric
from pecmp.errors import PecmpError
from pecmp.formats import parse_fabric
from pecmp.forwarding import forward_by_table
from pecmp.packet import Packet
from pecmp.topology import WeightPolicy
from pecmp_controller.changes.addresses import carry_addresses
from pecmp_controller.changes.frozen import FrozenCheck
from pecmp_proto.tables import encode_table
from tests.unit.controller.rig import NO_LEASE, fabric, on_both_stores
from tests.unit.controller.test_auto_drains import drains, heal

RACKS = {"tor1": ["h1"], "tor2": ["h2", "h3"], "tor3": ["h4"]}


def cabled(hosts, links):
    switches = sorted({end for link in links for end in link} - set(hosts))
    text = f"name: f\nhosts: {hosts}\nswitches: {switches}\nlinks: {list(map(list, links))}\n"
    return parse_fabric(text + "policy: {best_effort: true}\n").topology


def racks(tors=RACKS, leaves=("leaf1", "leaf2", "leaf3")):
    links = [(peer, tor) for tor, hosts in tors.items() for peer in (*hosts, *leaves)]
    return cabled([host for hosts in tors.values() for host in hosts], links)


def without(*names):
    kept = {tor: [h for h in hosts if h not in names] for tor, hosts in RACKS.items()}
    return racks({tor: hosts for tor, hosts in kept.items() if tor not in names})


def crossed(rig, source, target):
    """The nodes that 64 ordinary flows cross, by the tables that the devices really hold."""
    ends, seen = [rig.topology.nodes[name].ipv4 for name in (source, target)], set()
    for port in range(64):
        path = [source]
        while path[-1] != target:
            device = rig.devices[path[-1]]
            packet = Packet(*ends, src_port=1024 + port, dst_port=80)
            path.append(forward_by_table(device.tables[device.active], packet).port.peer)
            assert path[-1] not in path[:-1]
        seen.update(path)
    return seen


@pytest.fixture
async def rig(start_rig):
    rig = await start_rig(racks())
    rig.be(NO_LEASE)
    return rig


@pytest.fixture(params=["dead", "frozen"])
def silence(request, rig):
    async def make_silent(*names):
        if request.param == "dead":
            await rig.disconnect(*names)
        for name in names:
            rig.devices[name].running.clear()

    return make_silent


async def revive(rig, *names):
    await rig.disconnect(*names)
    for name in names:
        rig.devices[name].running.set()
    await rig.start_nodes(*names)


async def test_a_silent_host_is_waited_for_once_and_evicted_when_its_bank_is_needed(rig, silence):
    await silence("h2")
    assert (await rig.give_up_on(rig.operator.drain("leaf1"), "h2")).lagging == ["h2"]
    assert rig.devices["tor1"].labels[0].version == 1
    await heal(rig, "leaf2", True)
    assert [n.name for n in (await rig.operator.status()).nodes if n.evicted] == ["h2"]
    await rig.operator.undrain("leaf1")
    await revive(rig, "h2")
    await rig.until(
        lambda status: status.converged and all(n.expected for n in status.nodes if not n.drained)
    )
    assert rig.versions() == {4}


@on_both_stores
async def test_a_host_that_is_removed_and_declared_again_starts_afresh(rig):
    await rig.disconnect("h2")
    await rig.operator.apply(without("h2"))
    await rig.operator.apply(racks())
    assert (await rig.operator.status()).converged
    assert (await rig.operator.plan()).topology == racks()


async def test_a_silent_leaf_whose_tables_still_fit_stays_in_service(rig, silence):
    await silence("leaf3")
    await rig.give_up_on(heal(rig, "leaf1", True), "leaf3")
    assert await drains(rig) == {"leaf1": "auto"}
    assert (await rig.operator.status()).frozen == ["leaf3"]
    assert crossed(rig, "h1", "h4") >= {"leaf2", "leaf3"}
    assert (await rig.operator.undrain("leaf1")).version == 3  # without waiting again
    await revive(rig, "leaf3")
    assert not (await rig.converged()).frozen


async def test_one_whose_tables_do_not_is_drained_until_it_is_back(start_rig):
    rig = await start_rig(fabric("three-tier"))
    rig.devices["leaf1"].running.clear()
    outcome = await rig.give_up_on(rig.operator.drain("spine1"), "leaf1")
    assert "silent, and so drained until back: leaf1" in outcome.notes
    await rig.stop("controller", "leaf1")
    await rig.start_controller()
    await rig.converged()
    assert await drains(rig) == {"spine1": "operator", "leaf1": "auto"}
    assert crossed(rig, "h1", "h4").isdisjoint({"spine1", "leaf1"})
    await revive(rig, "leaf1")
    await rig.until(lambda status: status.converged and status.drained == ["spine1"])
    assert "leaf1" in crossed(rig, "h1", "h4")
    assert (await rig.operator.history(1)).versions[0].action == "auto-restore leaf1"


async def test_hosts_behind_a_frozen_switch_keep_the_marks_that_it_knows(rig, silence):
    await silence("tor3")
    outcome = await rig.give_up_on(rig.operator.drain("leaf1"), "tor3")
    assert any("left with older tables" in note for note in outcome.notes)
    await rig.operator.drain("leaf2")
    assert [rig.devices[host].version for host in ("h1", "h4")] == [3, 1]
    assert "leaf1" not in crossed(rig, "h1", "h4")
    assert "leaf1" in crossed(rig, "h4", "h1")
    await revive(rig, "tor3")
    await rig.converged()
    assert rig.versions() == {3}


@on_both_stores
async def test_what_a_frozen_switch_holds_is_remembered_across_a_restart(rig):
    await rig.disconnect("tor3")
    await rig.give_up_on(rig.operator.drain("leaf1"), "tor3")
    await rig.stop("controller")
    await rig.start_controller()
    await rig.converged_but("tor3", "h4")
    smaller = racks(leaves=("leaf2", "leaf3"))
    with pytest.raises(PecmpError, match="tor3, whose present tables could lose packets"):
        await rig.give_up_on(rig.operator.apply(smaller), "tor3")
    await rig.operator.drain("tor3")  # the remedy
    assert (await rig.operator.apply(smaller)).changed


@pytest.mark.parametrize("weights", [WeightPolicy.EQUAL, WeightPolicy.CAPACITY])
async def test_with_a_rack_down_every_way_forward_works(start_rig, weights):
    def weighted(topology):
        links = tuple(replace(link, speed=10**9) for link in topology.links)
        return replace(topology, links=links, policy=replace(topology.policy, weights=weights))

    async def ways_forward():
        await heal(rig, "leaf1", True, rig.controller.coordinator.live)
        await rig.operator.drain("leaf2", toward="tor2")
        await rig.operator.rollback()
        assert "cut off: h2, h3" in (await rig.operator.drain("tor2")).notes
        await rig.operator.undrain("tor2")
        await rig.operator.apply(weighted(without("tor2")))

    async def go_dark():
        await rig.disconnect("tor2", "h2", "h3")
        for leaf in ("leaf1", "leaf2", "leaf3"):
            rig.sessions[leaf].report_carrier(["to-tor2"])
        if weights is WeightPolicy.CAPACITY:
            await rig.until(lambda status: len(status.links_down) == 3)

    rig = await start_rig(weighted(racks()))
    rig.be(NO_LEASE)
    for step in (go_dark, ways_forward):
        await rig.give_up_on(step(), "tor2")
    assert not (await rig.converged()).problems
    assert (await rig.operator.plan()).topology.nodes["h4"] == rig.topology.nodes["h4"]
    assert crossed(rig, "h1", "h4") == {"h1", "tor1", "leaf2", "leaf3", "tor3", "h4"}


async def test_a_live_rack_is_not_cut_off_because_another_is_dead(rig):
    await rig.disconnect("tor3")
    with pytest.raises(PecmpError, match="the drains leave no path"):
        await rig.operator.drain("tor1")


async def lose_carrier(rig, ports):
    for switch, down in ports.items():
        rig.sessions[switch].report_carrier(down)
    await rig.until(lambda status: {n.name for n in status.nodes if n.ports_down} == ports.keys())


async def test_a_leaf_that_is_off_is_no_way_round_a_drain(rig):
    await rig.disconnect("leaf1")
    await lose_carrier(rig, {tor: ["to-leaf1"] for tor in RACKS})
    await rig.give_up_on(rig.operator.drain("leaf2"), "leaf1")
    with pytest.raises(PecmpError, match="cut off h1, h4, since there is no carrier on leaf1:"):
        await rig.operator.drain("leaf3")
    await rig.operator.undrain("leaf2")  # the remedy
    assert (await rig.operator.drain("leaf3")).version == 4


async def test_no_kind_of_change_leaves_a_rack_only_its_dead_link(rig):
    await rig.operator.drain("leaf2")
    await rig.operator.drain("tor1", toward="leaf3")
    await rig.operator.undrain("tor1", toward="leaf3")
    await lose_carrier(rig, {"tor1": ["to-leaf1"], "tor2": ["to-h2"]})
    for change in (
        rig.operator.rollback(),
        rig.operator.drain("tor1", toward="leaf3"),
        rig.operator.apply(racks(leaves=("leaf1", "leaf2"))),
    ):
        with pytest.raises(PecmpError, match=r"cut off h1, since .* on \S*to-tor1\S*; repair"):
            await change
    assert (await rig.operator.drain("tor3", toward="leaf3")).version == 5


async def test_a_fabric_in_pieces_can_be_joined_up_one_link_at_a_time(start_rig):
    rig = await start_rig(
        racks({"tor1": ["h1", "h2", "h3"], "tor2": ["h4", "h5"], "tor3": ["h6", "h7"]})
    )
    await rig.operator.drain("leaf1")
    await lose_carrier(
        rig,
        {"leaf1": ["to-tor1"], "leaf2": ["to-tor1", "to-tor2"], "leaf3": ["to-tor1", "to-tor2"]},
    )
    assert (await rig.operator.undrain("leaf1")).changed  # h1's piece is no longer the largest


async def test_a_mistyped_switch_does_not_take_its_hosts_with_it(rig):
    renamed = racks({"torl" if tor == "tor1" else tor: hosts for tor, hosts in RACKS.items()})
    with pytest.raises(PecmpError, match=r"torl, which running hosts would depend on|not safe"):
        await rig.give_up_on(rig.operator.apply(renamed), "torl")


async def test_a_controller_that_hears_few_switches_changes_nothing(rig):
    silent = "leaf1", "leaf2", "tor1", "tor2", "tor3"
    await rig.disconnect(*silent)
    with pytest.raises(PecmpError, match="which is most of the switches"):
        await rig.give_up_on(rig.operator.drain("leaf1"), *silent)
    before = await rig.states()
    with pytest.raises(PecmpError, match="which is most of the switches"):
        await rig.operator.drain("leaf1")  # at once, this time
    assert await rig.states() == before


def test_a_frozen_switch_that_would_close_a_loop_is_found():
    ring = [("a", "b"), ("b", "c"), ("c", "d"), ("d", "e"), ("e", "a")]
    topology = cabled(["h1", "h2", "h3"], [*ring, ("h1", "a"), ("h2", "c"), ("h3", "b")])
    old = compile_fabric(topology)
    new = compile_fabric(topology.with_links_drained(topology.links_between("b", "c")), old)

    def harm(switch):
        held = {switch: (encode_table(old.table(switch)).SerializeToString(),)}
        return FrozenCheck(old, new, held).harm([switch], (("a", "c", "d", "e"), ("b",)))

    assert harm("a") == ("a", "h2")  # a sends to b, which now sends back
    assert harm("b") is None  # it only goes on using the drained link


@pytest.mark.parametrize(
    "tors",
    [
        {"tor2": ["h2", "h3"], "tor3": ["h4"]},
        {"tor0": ["h0"], **RACKS},
        {**RACKS, "tor2": ["h0", "h3"]},
        {"tor1": ["h1", "h3"], "tor2": ["h2"], "tor3": ["h4"]},
    ],
    ids=["a rack goes", "a rack comes", "a host is replaced", "a host moves"],
)
def test_running_hosts_keep_their_addresses_and_every_route_is_exact(tors):
    running, (topology, _) = racks(), carry_addresses(racks(), racks(tors))
    plan = compile_fabric(topology)
    for host in topology.hosts:
        assert host == running.nodes.get(host.name, host)
        [tor] = (port.peer for port in topology.ports[host.name])
        for address in (host.ipv4, host.ipv6):
            assert forward_by_table(plan.table("leaf1"), Packet(address, address)).port.peer == tor
    assert len(topology.owners) == 2 * len(topology.hosts)
