import math

import pytest

from pecmp_lab.experiments.bgp import ALONE, BFD, FORWARDED, PECMP, WHOLE, Trial, report
from tests.support import pecmp_json

STUCK = Trial(math.inf, [math.inf])
AS_EXPECTED = {
    (ALONE, WHOLE): Trial(8, [12]),
    (BFD, WHOLE): Trial(0.9, [1.4]),
    (PECMP, WHOLE): Trial(None, [0.3]),
    (ALONE, FORWARDED): STUCK,
    (BFD, FORWARDED): STUCK,
    (PECMP, FORWARDED): Trial(None, [0.3]),
}


@pytest.mark.needs("zebra", "bgpd", "bfdd", "vtysh")
def test_only_pecmp_escapes_a_switch_that_keeps_its_sessions_up(tmp_path):
    result = pecmp_json("experiment", "bgp", "--quick", "-o", tmp_path)
    assert result["ok"]
    assert len(result["data"]["trials"]) == len(AS_EXPECTED)


@pytest.mark.parametrize(
    ("case", "trial"),
    [
        ((PECMP, FORWARDED), Trial(math.inf, [0.3, 0.3, math.inf])),
        ((PECMP, FORWARDED), Trial(None, [])),
        ((PECMP, WHOLE), Trial(0.9, [1.4])),
        ((BFD, WHOLE), Trial(8, [12])),
        ((BFD, FORWARDED), Trial(0.9, [1.4])),
        ((ALONE, WHOLE), STUCK),
    ],
)
def test_any_other_outcome_is_not_ok(case, trial):
    assert report(AS_EXPECTED).ok
    assert not report(AS_EXPECTED | {case: trial}).ok
