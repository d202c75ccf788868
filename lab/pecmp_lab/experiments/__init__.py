"""Experiments: each runs a feature beside its baseline, on real packets.

An experiment is a module here with `async def run(options: Options) -> Result`, and a line in the
table below. `result.py` has those two types; `failover.py`, the demo, is the one to read first.
"""

import importlib
from collections.abc import Callable, Coroutine
from typing import TYPE_CHECKING, Any

from pecmp.errors import InputError

if TYPE_CHECKING:
    from pecmp_lab.experiments.result import Options, Result

__all__ = ["available", "find"]

Experiment = Callable[["Options"], Coroutine[Any, Any, "Result"]]

_EXPERIMENTS = {
    "balance": "Flows collide on a path: plain ECMP, PLB, random re-pathing on ECN and P-ECMP.",
    "bgp": "A switch fails silently under real FRR: BGP alone, with BFD, and pecmp beside it.",
    "dual-homed": "A dual-homed host's ToR drops every packet: the four schemes of `failover`.",
    "failover": "A leaf drops all in silence: ECMP, random re-pathing, P-ECMP and path health.",
    "heal": "A switch drops every packet, and the controller finds, drains and restores it.",
    "multipath": "Connections of two flows meet a dead switch: hashed beside disjoint paths.",
    "probe": "Probes cover every path, by hop rows and at random, and name what is broken.",
    "segment-routing": "Flows that must cross a named switch: pinned beside hashed.",
    "spray": "One stream over every path: each in turn beside a random one for each packet.",
    "te": "A demand matrix as real packets, under ECMP and then under traffic engineering.",
    "ucmp": "A rotor network routed by flow size, beside three simpler routings.",
    "wcmp": "TCP flow rates under ECMP and weighted multipath, on paths of unequal capacity.",
}


def available() -> dict[str, str]:
    """Each experiment's name and what it shows, without importing any."""
    return dict(_EXPERIMENTS)


def find(name: str) -> Experiment:
    if name not in _EXPERIMENTS:
        raise InputError.of(f"there is no experiment {name!r}", f"try {', '.join(_EXPERIMENTS)}")
    run: Experiment = importlib.import_module(f"{__name__}.{name.replace('-', '_')}").run
    return run
