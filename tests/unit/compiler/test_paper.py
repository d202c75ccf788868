"""Tables 2, 6 and 7 of "Unlocking ECMP Programmability for Precise Traffic Control"."""

from collections import Counter

import pytest

from pecmp.clos import Homing
from pecmp.compiler import compile_fabric
from pecmp.cost import table_cost
from pecmp.ecmp.offset_rows import odd_offsets, prime_offsets, surviving_load
from pecmp.paths import hop_paths
from pecmp.topology import OffsetScheme, Policy
from pecmp.verify import Guarantee, verify
from tests.unit.compiler.fabrics import FLOW_LABEL, clos, wired

# Dual-homed, leaves per pod, spines per plane, P-ECMP's paths; then what docs/compiler.md
# lists: groups per bank at a ToR and at a leaf, and selector bits without and with hop rows.
TABLE_2 = {
    1: (False, 4, 0, 4, (8, 0, 3, 4)),
    2: (True, 4, 0, 8, (8, 0, 3, 5)),
    3: (False, 8, 0, 8, (16, 0, 4, 5)),
    4: (True, 8, 0, 16, (16, 0, 4, 6)),
    5: (False, 8, 8, 64, (16, 16, 4, 8)),
    6: (False, 8, 16, 128, (16, 31, 5, 9)),
    7: (False, 8, 32, 256, (16, 64, 6, 10)),
    8: (False, 8, 64, 512, (16, 128, 6, 11)),
    9: (True, 8, 8, 128, (16, 16, 4, 9)),
    10: (True, 8, 16, 256, (16, 31, 5, 10)),
    11: (True, 8, 32, 512, (16, 64, 6, 11)),
    12: (True, 8, 64, 1024, (16, 128, 6, 12)),
}


def bits(plan):
    return (2 * (plan.selectors.count - 1)).bit_length()


@pytest.mark.parametrize("number", TABLE_2)
def test_table_2(number):
    dual, leaves, spines, paths, cost = TABLE_2[number]
    shape = {
        "pods": 2 if spines else 1,
        "leaves_per_pod": leaves,
        "spines_per_plane": spines,
        "homing": Homing.PLANES if dual else Homing.SINGLE,
    }
    both = compile_fabric(clos(policy=Policy(hop=True), selector=FLOW_LABEL, **shape))
    offsets_only = compile_fabric(clos(**shape))
    for plan in (both, offsets_only):
        report = verify(plan)
        assert report.failures == ()
        # Only a plan that needs nearly all DSCP values takes any that are in common use.
        is_crowded = plan.selectors.field == "dscp" and plan.selectors.count > 26
        assert [warning.check for warning in report.warnings] == ["selectors"] * is_crowded
        assert report.guarantee is Guarantee.FIRST_RTO
        assert bool(report.single_points) != dual
    far = hop_paths(both, "h1", both.topology.hosts[-1].name)
    assert len({path.nodes for path in far}) == len(far) == len(both.selectors.hops) == paths
    tor, leaf = (table_cost(both, name + "a" * dual, banks=1).groups for name in ("tor1", "leaf1"))
    assert (tor, leaf, bits(offsets_only), bits(both)) == cost


def percent(offsets, sizes):
    return [round(100 * surviving_load(offsets, size), 2) for size in sizes]


def test_table_6():
    assert prime_offsets(4) == [5, 7]
    assert percent([5, 7], range(2, 5)) == [50, 66.67, 66.67]


def test_table_7():
    assert prime_offsets(8) == [11, 13, 17, 19, 23, 29]
    assert percent(prime_offsets(8), range(2, 9)) == [50, 60, 66.67, 75, 60, 85.71, 75]


def every_size(**policy):
    """One fabric in which h0's ToR has a group of each size from 2 to 8."""
    links = ["h0-tor0"] + [f"tor0-leaf{leaf}" for leaf in range(8)]
    for size in range(2, 9):
        links += [f"h{size}-tor{size}"] + [f"tor{size}-leaf{leaf}" for leaf in range(size)]
    return compile_fabric(wired(" ".join(links), **policy))


def load_that_survives(plan, size):
    """Measured on the rows: where the flows of one failed column go."""
    matrix, moves = plan.route("tor0", f"h{size}").matrix, plan.selectors.successors[0]
    busiest = max(Counter(matrix.row(selector)[0] for selector in moves).values())
    return 100 / (1 + busiest / len(moves))


def test_spread_offsets_are_within_two_points_of_the_optimum_at_every_size_at_once():
    plan = every_size()
    assert verify(plan).ok
    for size in range(2, 9):
        assert 0 <= round(100 * (size - 1) / size - load_that_survives(plan, size), 9) < 2


def test_prime_rows_give_the_loads_of_table_7():
    plan = every_size(offsets=OffsetScheme.PRIME)
    assert verify(plan).ok
    loads = [round(load_that_survives(plan, size), 1) for size in range(2, 9)]
    assert loads == [50, 60, 66.7, 75, 60, 85.7, 75]


def test_odd_offsets_that_would_not_move_some_group_are_left_out():
    assert odd_offsets(8) == [1, 3, 5, 7]
    eight = compile_fabric(clos(leaves_per_pod=8, policy=Policy(offsets=OffsetScheme.ODD)))
    assert eight.selectors.successors[0] == (1, 2, 3, 4)
    assert every_size(offsets=OffsetScheme.ODD).selectors.successors[0] == (1,)
