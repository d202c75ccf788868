"""Which DSCP values a plan takes, and the way there from the plans of earlier releases."""

import pytest

from pecmp import planfile
from pecmp.compiler import compile_fabric
from pecmp.selectors import COMMON_DSCP, SelectorSpec, assign_codes
from pecmp.verify import Check, verify, verify_rollout
from tests.support import ROOT

STORED = sorted((ROOT / "tests/compatibility").glob("*/plans/*.json"))


def test_the_pool_for_local_use_goes_first_and_common_values_last():
    assert all(code % 4 == 3 for bank in assign_codes(SelectorSpec(), 4) for code in bank[1:])
    assert COMMON_DSCP.keys().isdisjoint(sum(assign_codes(SelectorSpec(), 26), ()))
    assert len(set(sum(assign_codes(SelectorSpec(), 32), ()))) == 63


@pytest.mark.parametrize("file", STORED, ids=lambda file: file.stem)
def test_a_stored_plan_gives_way_to_a_new_one_and_back(file):
    old = planfile.load(file)
    for new in compile_fabric(old.topology), compile_fabric(old.topology, old):
        assert verify_rollout(old, new).ok
        assert verify_rollout(new, old).ok
        assert Check.SELECTORS not in {warning.check for warning in verify(new).warnings}


def test_verify_warns_of_a_plan_that_takes_the_values_of_ssh():
    report = verify(planfile.load(ROOT / "tests/compatibility/a177894/plans/rotated.json"))
    assert report.ok
    assert "code point 2 is also used by ssh" in report.warnings[0].message
