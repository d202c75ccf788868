"""Weights on real packets."""

import math

import pytest

from pecmp.formats import parse_fabric
from pecmp_lab import Blackhole, Down
from pecmp_lab.experiments import wcmp
from pecmp_lab.experiments.result import Options
from pecmp_lab.waiting import LabTimeoutError, until
from pecmp_lab.workloads import RequestResponse
from tests.support import FABRICS

# h2 runs no agent.
UNEVEN = FABRICS / "uneven.yaml"


def matches(counts, shares):
    """Fails by chance once in a million runs for each port."""
    total = sum(counts.values())
    return counts.keys() == shares.keys() and all(
        abs(counts[port] - total * share) < 5 * math.sqrt(total * share * (1 - share))
        for port, share in shares.items()
    )


@pytest.mark.usefixtures("lab_support")
@pytest.mark.parametrize("datapath", ["bpf", "scapy"])
async def test_measured_shares_match_the_weights(datapath):
    data = (await wcmp.run(Options(datapath=datapath, quick=True))).data
    weighted = {"to-leaf1": 1 / 8, "to-leaf2": 2 / 8, "to-leaf3": 5 / 8}
    assert matches(data["WCMP"]["connections"], weighted)
    assert matches(data["ECMP"]["connections"], dict.fromkeys(weighted, 1 / 3))
    assert not matches(data["ECMP"]["connections"], weighted)
    assert len(data["WCMP"]["rates"]) == wcmp.FLOWS
