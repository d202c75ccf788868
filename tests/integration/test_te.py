from pecmp_lab.experiments import te
from pecmp_lab.experiments.result import Options


async def test_link_loads_follow_the_solution_and_carry_what_ecmp_drops():
    """Hashing alone breaks the tolerance less than once in a million runs."""
    result = await te.run(Options(quick=True))
    assert result.data["error"] < te.TOLERANCE
    assert result.data["delivered"]["te"] > 0.98
    assert result.data["delivered"]["ecmp"] < 0.95
    assert result.ok
