"""What may be drained, and what may come back, given a survey. Times are passed in, in seconds."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from pecmp.topology import Link, Topology
from pecmp_controller.drains import Part, drained_parts, set_parts_drained, switch_part
from pecmp_controller.healing.coverage import Pair
from pecmp_controller.healing.localise import Fault, Tally

MIN_LOSS = 0.01  # less is reported, but not worth the capacity
MAX_HOLD = 3600.0


@dataclass(frozen=True)
class Verdict:
    fault: Fault
    parts: frozenset[Part]  # to drain
    refusal: str = ""


@dataclass
class _Hold:
    seconds: float
    clean_since: float | None = None
    restored_at: float | None = None


class Probation:
    """A drained part must stay clean for a while: twice as long each time that it relapses."""

    def __init__(self, hold: float) -> None:
        self._first_hold = hold
        self._holds: dict[Part, _Hold] = {}

    def drained(self, parts: Iterable[Part], now: float) -> None:
        for part in parts:
            last = self._holds.get(part)
            hold = self._first_hold
            if last and last.restored_at is not None and now - last.restored_at < MAX_HOLD:
                hold = max(min(2 * last.seconds, MAX_HOLD), hold)
            self._holds[part] = _Hold(hold)

    def restored(self, parts: Iterable[Part], now: float) -> None:
        for part in parts:
            self._hold(part).restored_at = now

    def failed(self, part: Part) -> None:
        self._hold(part).clean_since = None

    def passed(self, part: Part, start: float, end: float) -> bool:
        """Notes a clean survey, and says whether the part has now been clean for long enough."""
        hold = self._hold(part)
        if hold.clean_since is None:
            hold.clean_since = start
        return end - hold.clean_since >= hold.seconds

    def hold(self, part: Part) -> float:
        return self._hold(part).seconds

    def _hold(self, part: Part) -> _Hold:
        return self._holds.setdefault(part, _Hold(self._first_hold))


def judge(
    topology: Topology, tallies: Sequence[Tally], faults: Sequence[Fault], limit: float
) -> list[Verdict]:
    """A verdict on each fault that traffic still meets. Each assumes the drains before it.

    `topology` has everything drained that is out of service, for whatever reason.
    """
    accused = frozenset().union(*(fault.parts for fault in faults))
    probed = [tally.path for tally in tallies if tally.sent]
    sound = [t for t in tallies if 2 * t.lost < t.sent and accused.isdisjoint(t.path.parts)]
    verdicts = []
    for fault in sorted(faults, key=lambda fault: -fault.loss):
        out = drained_parts(topology)
        hit = [p for p in probed if p.parts & fault.parts and out.isdisjoint(p.parts)]
        if not hit:
            continue
        parts = _parts_to_drain(fault) - out
        after = set_parts_drained(topology, parts, True)
        # A pair that another black hole has cut off already has nothing to lose.
        holes = frozenset().union(*(f.parts for f in faults if f.symptom == "black hole"))
        at_stake = [path for path in hit if path.parts.isdisjoint(holes - fault.parts)] or hit
        pairs = {path.ends for path in at_stake}
        others = [t for t in sound if t.path.ends in pairs and out.isdisjoint(t.path.parts)]
        refusal = (
            _too_mild(fault)
            or _no_way_round(pairs, others)
            or _no_better(fault, others)
            or _over_limit(topology, after, limit)
        )
        verdicts.append(Verdict(fault, parts, refusal))
        topology = topology if refusal else after
    return verdicts


def clean_probes(part: Part, tallies: Sequence[Tally], faults: Sequence[Fault]) -> tuple[int, int]:
    """The probes sent and lost that speak for a part; none if it is in any way suspect.

    They must have crossed it in each direction, on paths that no other fault could have masked.
    """
    accused = frozenset().union(*(fault.parts for fault in faults))
    node, port = part
    if not port and any(node in s.nodes for fault in faults for s in fault.suspects):
        return 0, 0
    own = [t for t in tallies if t.sent and part in t.path.parts and not accused & t.path.parts]
    if port and len({hop for t in own for hop in t.path.hops if hop.link == part}) < 2:
        return 0, 0
    sent, lost = sum(tally.sent for tally in own), sum(tally.lost for tally in own)
    return (sent, lost) if lost < MIN_LOSS / 2 * sent else (0, 0)


def _parts_to_drain(fault: Fault) -> frozenset[Part]:
    """Every suspect, since any may be the one. A switch takes its links with it."""
    switches = {s.nodes[0] for s in fault.suspects if not s.ports}
    links = (s.part for s in fault.suspects if switches.isdisjoint(s.nodes))
    return frozenset((*map(switch_part, switches), *links))


def _too_mild(fault: Fault) -> str:
    return f"it loses less than {MIN_LOSS:.0%}" if fault.loss < MIN_LOSS else ""


def _no_way_round(pairs: set[Pair], others: Collection[Tally]) -> str:
    """This is also what keeps a dead host from being taken for a fault of the fabric."""
    stranded = pairs - {tally.path.ends for tally in others}
    if not stranded:
        return ""
    source, target = min(stranded)
    return f"no sound path would be left from {source} to {target}"


def _no_better(fault: Fault, others: Collection[Tally]) -> str:
    loss = sum(tally.lost for tally in others) / sum(tally.sent for tally in others)
    return f"the paths around it lose {loss:.1%} too" if 2 * loss > fault.loss else ""


def _over_limit(before: Topology, after: Topology, limit: float) -> str:
    earlier = _uplink_losses(before)
    for node, share in _uplink_losses(after).items():
        if share > max(limit, earlier[node]) + 1e-9:
            return (
                f"{node} would have {share:.0%} of its uplink capacity out of service, "
                f"and the limit is {limit:.0%}"
            )
    return ""


def _uplink_losses(topology: Topology) -> dict[str, float]:
    """Links within a tier count as uplinks, so that a flat fabric has some."""
    uplinks: dict[str, list[Link]] = defaultdict(list)
    for name, node in topology.nodes.items():
        for port in () if node.drained else topology.ports[name]:
            if port.link.routed and topology.nodes[port.peer].tier >= node.tier:
                uplinks[name].append(port.link)
    losses = {}
    for name, links in uplinks.items():
        rated = all(link.speed for link in links)
        capacities = [(link, link.speed or 1 if rated else 1) for link in links]
        lost = sum(capacity for link, capacity in capacities if not topology.in_service(link))
        losses[name] = lost / sum(capacity for _, capacity in capacities)
    return losses
