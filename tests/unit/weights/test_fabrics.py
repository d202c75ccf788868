"""The generated uneven fabrics."""

from collections import Counter
from itertools import combinations, product

import pytest

from pecmp.errors import InputError
from pecmp.formats import parse_fabric
from pecmp.formats.uneven import SpineFree, Striped, Striping

G = 10**9


def pair_capacities(striped):
    return Counter(sum(map(min, a, b)) for a, b in combinations(striped.link_counts(), 2))


def test_the_stripings_of_the_wcmp_papers_figure_4():
    assert pair_capacities(Striped(6, 6, 8, Striping.GROUP)) == {8: 3, 6: 12}
    assert pair_capacities(Striped(6, 6, 8, Striping.ROTATION)) == {7: 6, 6: 9}


@pytest.mark.parametrize("striping", Striping)
def test_striping_uses_every_port_evenly(striping):
    for racks, leaves, uplinks in product(range(1, 13), range(1, 13), range(1, 25)):
        if racks * uplinks % leaves:
            continue
        counts = Striped(racks, leaves, uplinks, striping).link_counts()
        assert [sum(row) for row in counts] == [uplinks] * racks
        assert all(max(row) - min(row) <= 1 for row in counts)
        assert {sum(column) for column in zip(*counts, strict=True)} == {racks * uplinks // leaves}


def test_the_baseline_fabric_of_precise_te():
    nodes, links = SpineFree((1, 2, 3, 3, 3) * 13, hosts_per_rack=0).parts()
    assert (len(nodes), 2 * len(links)) == (2600, 83_200)  # Precise TE counts both directions


@pytest.mark.parametrize("clusters", range(2, 10))
def test_a_mesh_spends_the_uplinks_evenly(clusters):
    _, links = SpineFree((1,) * clusters, 1, 0, width=1, uplinks=13).parts()
    mesh = Counter((link.a, link.b) for link in links if "edge" in link.a)
    assert len(mesh) == clusters * (clusters - 1) // 2
    assert max(mesh.values()) - min(mesh.values()) <= 1
    used = Counter(end for pair in mesh.elements() for end in pair)
    assert set(used.values()) == {13 - clusters % 2}  # an odd number of ports cannot pair up


def test_generations_set_speeds_and_tables():
    fabric = parse_fabric("spine_free: {generations: [1, 2, 3], collapsed: true}").topology
    assert [switch.table.members for switch in fabric.switches] == [4096, 16384, 32768]
    assert fabric.links_between("c1", "c3")[0].speed == 128 * 40 * G
    assert fabric.links_between("c2", "c3")[0].speed == 128 * 100 * G


@pytest.mark.parametrize(
    "fabric",
    [
        Striped(5, 4, 7, hosts_per_rack=3),
        SpineFree((1, 2, 3), 5, 2, 3, 7),
        SpineFree((1, 2), collapsed=True),
    ],
)
def test_size_bounds_the_parts(fabric):
    (nodes, links), (most_nodes, most_links) = fabric.parts(), fabric.size()
    assert len(nodes) == most_nodes
    assert len(links) <= most_links


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("striped: {racks: 5, leaves: 3, uplinks: 4, striping: group}", "cannot spread 5 × 4"),
        ("striped: {racks: 1000000, leaves: 1000, uplinks: 4000}", "limit"),
        ("spine_free: {generations: [1]}", "takes two clusters or more"),
        (
            "spine_free: {generations: [1, 1, 1, 1], uplinks: 2}",
            "4 clusters in a mesh; give at least 3",
        ),
        ("spine_free: {generations: [1, 4]}", "generations"),
    ],
)
def test_impossible_fabrics(text, message):
    with pytest.raises(InputError, match=message):
        parse_fabric(text)
