"""What is asked of traffic engineering: the demands, and the settings of a solve."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from pecmp.errors import InputError, Problem

MAX_DEMANDS = 2_000_000
MAX_RATE = 1e18
MAX_PATHS = 256
MAX_PARTITIONS = 4096
BY_DESTINATION = "set policy.te.by_source to false"  # a remedy


class Demand(NamedTuple):
    src: str
    dst: str
    rate: float  # bit/s


class Objective(StrEnum):
    MAX_FLOW = "max-flow"
    CONCURRENT_FLOW = "concurrent-flow"
    MIN_MLU = "min-mlu"


class Solver(StrEnum):
    AUTO = "auto"
    LP = "lp"
    POP = "pop"
    NCFLOW = "ncflow"
    CSPF = "cspf"


class PathKind(StrEnum):
    DISJOINT = "disjoint"
    SHORTEST = "shortest"
    TRANSIT = "transit"


class TrafficModel(StrEnum):
    GRAVITY = "gravity"
    UNIFORM = "uniform"
    BIMODAL = "bimodal"
    POISSON = "poisson"


class UpTo(int):
    """A default that a small problem lowers, unlike the same number when it is asked for."""


_PARTITIONS = UpTo(16)


@dataclass(frozen=True, slots=True, kw_only=True)
class Settings:
    """Everything besides the fabric and the demands that decides a solution."""

    objective: Objective = Objective.MIN_MLU
    solver: Solver = Solver.AUTO
    paths: PathKind = PathKind.DISJOINT
    k: int = 4  # paths per demand; `transit` takes all that there are
    spread: float = 0.0  # 0 leaves splits free; 1 splits in proportion to path capacity
    gap: float = 0.005  # auto stops once it is provably this close to the optimum
    partitions: int = _PARTITIONS  # pop
    split: float = 0.25  # pop: extra commodities made by halving the largest, as a share of all
    clusters: int | None = None  # ncflow; by default it follows the size of the fabric
    seed: int = 0

    def __post_init__(self) -> None:
        for name, kind in (("objective", Objective), ("solver", Solver), ("paths", PathKind)):
            value = getattr(self, name)
            if value not in list(kind):
                raise InputError.of(f"there is no {name} {value!r}", f"use {', '.join(kind)}")
            object.__setattr__(self, name, kind(value))
        if problems := list(self._problems()):
            raise InputError(problems)

    def _problems(self) -> Iterator[Problem]:
        ranges = {
            "k": (1, MAX_PATHS),
            "spread": (0, 1),
            "gap": (0, 1),
            "partitions": (1, MAX_PARTITIONS),
            "split": (0, 16),
            "clusters": (1, 2**20),
            "seed": (0, 2**32 - 1),
        }
        for name, (low, high) in ranges.items():
            value = getattr(self, name)
            if value is not None and not low <= value <= high:
                yield Problem(f"{name} is {value}", f"give a number from {low} to {high}")
        if self.solver is Solver.NCFLOW and self.objective is not Objective.MAX_FLOW:
            yield Problem(f"ncflow cannot solve {self.objective}", "use max-flow or another solver")
        if self.solver is Solver.NCFLOW and (self.spread or self.paths is PathKind.TRANSIT):
            cause = "ncflow joins its own paths, so it takes neither a spread nor transit paths"
            yield Problem(cause, "leave them out or use another solver")


@dataclass(frozen=True, slots=True)
class TeSpec:
    """`policy.te`. It holds the demands themselves, so a drain can be solved without the file."""

    demands: tuple[Demand, ...]
    settings: Settings = Settings()
    by_source: bool = False  # tables keep each source's split; see `NodeTable.by_source`
