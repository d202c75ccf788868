"""Fitting weights into a table.

Groups of [weights are rounded](wcmp.md#fitting-weights-into-a-table) to fit a table that has four
entries for each port, and no port may be dropped. The ports' shares are log-normal (σ = 1), and so
are the groups' totals, around 20,000.

The baseline for time is Algorithm 4 of "WCMP: Weighted Cost Multipathing for Improved Fairness in
Data Centers" (EuroSys 2014), as printed, in plain Python. On 64 groups of 64 ports it is stopped
after 5 s, so the true ratio there is smaller than the one given.

The other rows compare pecmp's default algorithm with its [other three](wcmp.md#algorithms); `dmir`
also gets 5 s. The default and `wcmp` aim at the worst
[oversubscription](glossary.md#oversubscription). `igr` and `dmir` favour busy groups, so all are
also scored on the share of the traffic that leaves by another port than it should.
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
    worst, misplaced = _errors(usual, "optimal")
    errors = {name: _errors(usual, name) for name in ("wcmp", "igr", "dmir")}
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
            Figure("Worst oversubscription of 64 groups", name, "×", [worst], [own], at_most=1)
            for name, (own, _) in errors.items()
        ),
        *(
            Figure("Traffic misplaced by 64 groups", name, "%", [misplaced], [own])
            for name, (_, own) in errors.items()
        ),
    ]


def _errors(groups: list[list[int]], algorithm: str) -> tuple[float, float]:
    """The worst oversubscription, and the percentage of all traffic that is misplaced."""
    size = _table_size(groups)
    result = reduce_groups(groups, size, prune=False, algorithm=algorithm, time_limit=PATIENCE)
    wanted, slots = np.array(groups), np.array(result.groups)
    got = slots * (wanted.sum(axis=1) / slots.sum(axis=1))[:, None]
    return result.worst, 100 * np.maximum(got - wanted, 0).sum() / wanted.sum()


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
