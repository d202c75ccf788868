"""The demo's verdict follows from the figures that it headlines."""

import math
from dataclasses import replace

import pytest

from pecmp.formats import parse_fabric
from pecmp_lab.experiments.comparison import ECMP, HEALTH, PECMP, RANDOM
from pecmp_lab.experiments.failover_report import Hit, Trial, report

AT_ONCE, TWICE, STUCK = Hit(0.03, 1, (), ()), Hit(0.06, 2, (), ()), Hit(math.inf, 0, (), ())
GOOD = {
    ECMP: Trial(200, [STUCK] * 50, (), (), 400),
    RANDOM: Trial(200, [AT_ONCE, TWICE] * 40, (), (), 400),
    PECMP: Trial(200, [AT_ONCE] * 50, (), (), 400),
    HEALTH: Trial(200, [AT_ONCE] * 2, (), (), 1),
}


def result_of(trials):
    return report(parse_fabric("clos: {}").topology, "leaf1", trials, {})


def test_a_good_run_passes_with_or_without_path_health():
    result = result_of(GOOD)
    assert result.ok
    assert [headline.value for headline in result.headlines] == [2, 1, 1.0]
    assert result_of({scheme: GOOD[scheme] for scheme in (ECMP, RANDOM, PECMP)}).ok


@pytest.mark.parametrize(
    ("scheme", "change"),
    [
        (HEALTH, {"hits": [AT_ONCE] * 20}),
        (HEALTH, {"hits": [STUCK]}),
        (HEALTH, {"datagrams_lost": 50}),
        (PECMP, {"hits": [AT_ONCE, AT_ONCE, TWICE] * 16}),
        (PECMP, {"hits": [AT_ONCE] * 49 + [STUCK]}),
        (PECMP, {"hits": []}),
        (ECMP, {"hits": [AT_ONCE] * 50}),
        (ECMP, {"hits": []}),
    ],
)
def test_any_figure_that_falls_short_fails_it(scheme, change):
    assert not result_of(GOOD | {scheme: replace(GOOD[scheme], **change)}).ok
