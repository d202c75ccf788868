"""The experiments on the agent's use cases run, and refuse fabrics that cannot show anything."""

import pytest

from pecmp.errors import InputError
from pecmp_lab.experiments import find
from pecmp_lab.experiments.comparison import ECMP, PECMP
from pecmp_lab.experiments.result import Options
from tests.support import FABRICS


async def test_spraying_is_even_and_random_spraying_is_not():
    result = await find("spray")(Options(quick=True))
    by_chance, ours = result.sections[0].rows
    assert ours[1] <= 1 < by_chance[1]  # the random draw is seeded
    assert result.ok


async def test_pins_follow_the_drains():
    result = await find("segment-routing")(Options(quick=True))
    assert [row[2:] for row in result.sections[0].rows] == [[1, 0], [1, 0], [0, 16], [1, 0]]
    assert result.ok


async def test_steered_subflows_are_disjoint_and_survive():
    result = await find("multipath")(Options(quick=True))
    ours = [row[2:] for row in result.sections[0].rows if row[1] == PECMP]
    assert ours == [(8, 8, 8)] * 2
    assert result.ok


async def test_a_dual_homed_host_leaves_its_dead_tor():
    assert (await find("dual-homed")(Options(quick=True))).ok


@pytest.mark.timeout(400)
async def test_congested_flows_move_and_with_rows_never_onto_the_same_path():
    """Its verdict also judges times, which a shared machine cannot give."""
    data = (await find("balance")(Options(quick=True))).data
    assert data[ECMP]["repaths"] == 0 < data[PECMP]["changes"]
    assert data[PECMP]["same_path"] == 0
    assert data["plain PLB"]["repaths"] > 0
    sizes = [[size for size, _ in own["finished"]["built-in"]] for own in data.values()]
    assert sizes == sizes[:1] * 4


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("dual-homed", "has no second ToR"),
        ("balance", "flows cannot collide"),
        ("spray", "cannot be filled"),
    ],
)
async def test_an_unfit_fabric_is_refused(name, cause):
    with pytest.raises(InputError, match=cause):
        await find(name)(Options(fabric=FABRICS / "leaf-spine.yaml"))
