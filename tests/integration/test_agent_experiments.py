"""The experiments on the agent's use cases run, and refuse fabrics that cannot show anything."""

import pytest

from pecmp.errors import InputError
from pecmp_lab.experiments import find
from pecmp_lab.experiments.result import Options
from tests.support import FABRICS


async def test_spraying_is_even_and_random_spraying_is_not():
    result = await find("spray")(Options(quick=True))
    by_chance, ours = result.sections[0].rows
    assert ours[1] <= 1 < by_chance[1]  # the random draw is seeded


async def test_pins_follow_the_drains():
    result = await find("segment-routing")(Options(quick=True))
    assert [row[2:] for row in result.sections[0].rows] == [[1, 0], [1, 0], [0, 16], [1, 0]]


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
