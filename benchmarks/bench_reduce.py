"""Fitting weights into a table.

Groups of [weights are rounded](wcmp.md#fitting-weights-into-a-table) to fit a table that has four
entries for each port, and no port may be dropped. The ports' shares are log-normal (σ = 1), and so
are the groups' totals, around 20,000.

The baseline for time is Algorithm 4 of "WCMP: Weighted Cost Multipathing for Improved Fairness in
Data Centers" (EuroSys 2014), as printed, in plain Python. On 64 groups of 64 ports it is stopped
after 5 s, so the true ratio there is smaller than the one given. The last three rows compare the
[error](glossary.md#oversubscription) of pecmp's default algorithm with that of its
[other three](wcmp.md#algorithms); `dmir` also gets 5 s.
"""

import contextlib

import numpy as np

from benchmarks import literal_wcmp
from benchmarks.harness import Figure, alternate, seconds
from pecmp.weights import reduce_groups

PATIENCE = 5.0


def run() -> list[Figure]:
    small, usual, large = _groups(12, 12), _groups(64, 64), _groups(640, 64)
    _ours(small)  # imports
    finished = alternate({"ours": lambda: _ours(small), "literal": lambda: _literal(small)}, 2)
    scaling = alternate({"usual": lambda: _ours(usual), "large": lambda: _ours(large)}, 15)
    cut_short = [_literal(usual, PATIENCE)]
    return [
        Figure(
            "Reduce 12 groups of 12 ports",
            "literal Algorithm 4",
            "s",
            finished["ours"],
            finished["literal"],
            at_most=0.01,
        ),
        Figure(
            "Reduce 64 groups of 64 ports",
            "literal Algorithm 4, stopped unfinished",
            "s",
            scaling["usual"],
            cut_short,
            at_most=0.01,
        ),
        Figure(
            "Reduce 640 groups of 64 ports",
            "64 groups",
            "s",
            scaling["large"],
            scaling["usual"],
            at_most=12,
        ),
        *(
            Figure(
                "Worst oversubscription of 64 groups",
                algorithm,
                "×",
                [_worst(usual, "optimal")],
                [_worst(usual, algorithm)],
                at_most=1,
            )
            for algorithm in ("wcmp", "igr", "dmir")
        ),
    ]


def _worst(groups: list[list[int]], algorithm: str) -> float:
    size = _table_size(groups)
    return reduce_groups(groups, size, prune=False, algorithm=algorithm, time_limit=PATIENCE).worst


def _groups(count: int, ports: int) -> list[list[int]]:
    random = np.random.default_rng(1)
    totals = random.lognormal(np.log(20_000), 1, (count, 1))
    shares = random.lognormal(0, 1, (count, ports))
    weights = np.rint(totals * shares / shares.sum(axis=1, keepdims=True))
    return np.maximum(weights, 1).astype(int).tolist()


def _table_size(groups: list[list[int]]) -> int:
    return 4 * sum(map(len, groups))


def _ours(groups: list[list[int]]) -> float:
    return seconds(lambda: reduce_groups(groups, _table_size(groups), prune=False))


def _literal(groups: list[list[int]], patience: float = np.inf) -> float:
    def work() -> None:
        with contextlib.suppress(TimeoutError):
            literal_wcmp.fit_table(groups, _table_size(groups), patience)

    return seconds(work)
