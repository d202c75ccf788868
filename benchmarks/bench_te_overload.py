"""Where link prices do badly.

`auto` prices links first, and turns to the exact linear program if that
[does not close the gap](te.md#solvers). This is what the attempt costs on its worst ground: a ring
of 100 switches with 50 random chords, whose links have speeds from 10 Mbit/s to 400 Gbit/s, under
demands that overload it. The times leave out finding the paths.
"""

import random
from functools import partial

from benchmarks.harness import Figure, alternate
from pecmp import te
from pecmp.builder import LinkSpec, NodeSpec, build_topology
from pecmp.topology import Topology

SPEEDS = 10**7, 10**8, 10**9, 10**10, 10**11, 4 * 10**11
CASES = ("uniform", 3), ("gravity", 30), ("bimodal", 1)


def mixed_ring(size: int, seed: int) -> Topology:
    draw, names = random.Random(seed), [f"n{number}" for number in range(size)]
    ends = [*zip(names, names[1:] + names[:1], strict=True)]
    ends += [draw.sample(names, 2) for _ in range(size // 2)]
    links = [LinkSpec(a, b, speed=draw.choice(SPEEDS)) for a, b in ends]
    return build_topology("mixed", map(NodeSpec, names), links)


def _seconds(topology: Topology, demands: tuple[te.Demand, ...], **settings: str) -> float:
    return te.solve(topology, demands, te.Settings(**settings), te.Runner(workers=0)).seconds[
        "solve"
    ]


def run(rounds: int = 3) -> list[Figure]:
    figures = []
    for seed, (model, load) in enumerate(CASES):
        topology = mixed_ring(100, seed)
        solve = partial(_seconds, topology, te.generate_demands(topology, model, load=load))
        for objective in ("max-flow", "min-mlu"):
            sides = {
                name: partial(solve, solver=name, objective=objective) for name in ("auto", "lp")
            }
            times = alternate(sides, rounds)
            what = f"{model} at load {load}, {objective}: `auto`"
            figures.append(Figure(what, "`lp`", "s", times["auto"], times["lp"], at_most=1.5))
    return figures
