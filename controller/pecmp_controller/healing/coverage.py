"""Which paths to probe."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

from pecmp.paths import HopPath, hop_paths
from pecmp.plan import Plan
from pecmp.topology import Port, Topology
from pecmp_controller.drains import Part, link_key, switch_part

MAX_PATHS = 4096  # for all pairs of hosts; a larger fabric gets a sample of the pairs
_LEAST_SHIFTS = 2

Pair = tuple[str, str]


class Hop(NamedTuple):
    """One direction of a link."""

    node: str
    port: str
    peer: str
    peer_port: str
    link: Part

    @classmethod
    def of(cls, node: str, port: Port) -> "Hop":
        return cls(node, port.name, port.peer, port.peer_port, link_key(port.link))

    def reversed(self) -> "Hop":
        return Hop(self.peer, self.peer_port, self.node, self.port, self.link)


@dataclass(frozen=True)
class Path:
    selector: int
    hops: tuple[Hop, ...]

    @property
    def ends(self) -> Pair:
        return self.hops[0].node, self.hops[-1].peer

    @property
    def switches(self) -> list[str]:
        return [hop.node for hop in self.hops[1:]]

    @cached_property
    def parts(self) -> frozenset[Part]:
        """Draining any of these takes the path out of service."""
        return frozenset((*(hop.link for hop in self.hops), *map(switch_part, self.switches)))


class Coverage:
    """A plan's paths, drained ones included. Each pair's are worked out once."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._paths: dict[Pair, list[Path]] = {}

    def choose(
        self, hosts: Sequence[str], first: Iterable[Pair] = (), budget: int = MAX_PATHS
    ) -> list[Path]:
        """Every path of the pairs that `choose_pairs` gives."""
        pairs = choose_pairs(hosts, first, lambda pair: len(self._between(pair)), budget)
        return [path for pair in pairs for path in self._between(pair)]

    def _between(self, pair: Pair) -> list[Path]:
        if pair not in self._paths:
            found = hop_paths(self.plan, *pair, include_drained=True)
            self._paths[pair] = [_path(self.plan.topology, path) for path in found]
        return self._paths[pair]


def choose_pairs(
    hosts: Sequence[str], first: Iterable[Pair], cost: Callable[[Pair], int], budget: float
) -> list[Pair]:
    """The pairs in `first`, and as many others as the budget allows.

    Pairs are added a shift at a time: each host with the one that many places after it.
    """
    known = set(hosts)
    pairs = dict.fromkeys(p for p in first if known.issuperset(p) and p[0] != p[1])
    size = sum(map(cost, pairs))
    for taken, shift in enumerate(_spread_shifts(len(hosts))):
        ring = zip(hosts, chain(hosts[shift:], hosts[:shift]), strict=True)
        more = [pair for pair in ring if pair not in pairs]
        size += sum(map(cost, more))
        if size > budget and taken >= _LEAST_SHIFTS:
            break
        pairs |= dict.fromkeys(more)
    return list(pairs)


def _spread_shifts(count: int) -> Iterator[int]:
    """1, which crosses every host's links, then count/2, count/4, 3·count/4 and so on."""
    seen, parts = {0}, 1
    shifts: Iterable[int] = [1]
    while len(seen) < count:
        for shift in shifts:
            if shift not in seen:
                seen.add(shift)
                yield shift
        parts *= 2
        shifts = [odd * count // parts for odd in range(1, parts, 2)]


def _path(topology: Topology, path: HopPath) -> Path:
    hops = (
        Hop.of(node, next(port for port in topology.ports[node] if port.name == name))
        for node, name in zip(path.nodes, path.ports, strict=False)
    )
    return Path(path.selector, tuple(hops))
