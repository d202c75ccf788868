"""From traces to the places where the fabric does not do what the plan says.

Nothing here depends on a switch's hash, and silence accuses nobody: a hop that does not answer
only widens the stretch in which a violation lies, or leaves the switch before it unconfirmed.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, combinations
from typing import NamedTuple

from pecmp.names import natural_key
from pecmp.selectors import SelectorField
from pecmp.wording import listing
from pecmp_controller.drains import name_some
from pecmp_controller.healing.coverage import Pair, Path
from pecmp_controller.healing.traces import Atlas, Trace

REMARKS, IGNORES, STRAYS, DROPS = "remarks", "ignores", "strays", "drops"
_RELOAD = (
    "load its tables again, and check that it trusts {field} on every port, has routes over all "
    "its links, and is cabled as the fabric file says"
)

Stretch = frozenset[Pair]
"""Directed links, by their ends, on one of which something has happened."""


@dataclass(frozen=True)
class Violation:
    symptom: str
    nodes: tuple[str, ...]
    links: Stretch
    cause: str
    remedy: str
    selectors: frozenset[int]
    pairs: frozenset[Pair]  # of the hosts whose traces showed it
    ambiguous: bool = False
    families: tuple[int, ...] = ()

    def misleads(self, path: Path) -> bool:
        """Whether the path's probes may go elsewhere, unknown to their receiver."""
        if self.symptom == REMARKS:  # which a receiver sees only if some probe survives
            crosses = any((hop.node, hop.peer) in self.links for hop in path.hops)
            return crosses and path.selector in self.selectors
        crosses = any(hop.node in self.nodes for hop in path.hops[:-1])  # the last is no choice
        return crosses and (self.symptom == IGNORES or path.selector in self.selectors)


@dataclass(frozen=True)
class Diagnosis:
    violations: Sequence[Violation] = ()
    confirmed: frozenset[str] = frozenset()
    unconfirmed: frozenset[str] = frozenset()


def diagnose(atlas: Atlas, traces: Sequence[Trace]) -> Diagnosis:
    choices = _Choices(atlas, traces)
    astray = list(choices.violations())
    accused = {violation.nodes[0] for violation in astray}
    return Diagnosis(
        [*_remarks(atlas, traces), *astray, *_drops(atlas, traces)],
        frozenset(choices.parted - accused),
        frozenset(choices.unseen - choices.parted - accused),
    )


def combine(by_family: Mapping[int, Diagnosis]) -> Diagnosis:
    """A node is confirmed only if no family casts doubt on it."""
    merged: dict[object, Violation] = {}
    for family, diagnosis in by_family.items():
        for new in diagnosis.violations:
            old = merged.setdefault(key := (new.symptom, new.nodes), new)
            merged[key] = replace(
                old,
                links=old.links | new.links,
                selectors=old.selectors | new.selectors,
                pairs=old.pairs | new.pairs,
                families=tuple(sorted({*old.families, family})),
            )
    accused = {one.nodes[0] for one in merged.values() if one.symptom in (IGNORES, STRAYS)}
    unconfirmed = frozenset().union(*(one.unconfirmed for one in by_family.values())) - accused
    confirmed = frozenset().union(*(one.confirmed for one in by_family.values()))
    return Diagnosis(list(merged.values()), confirmed - unconfirmed - accused, unconfirmed)


# Where selectors are rewritten


def _remarks(atlas: Atlas, traces: Sequence[Trace]) -> Iterator[Violation]:
    """A quoted header may show a router's own rewriting or only its predecessor's, so a trace
    points at a link. A switch is named where several such links meet."""
    places = _places(atlas, traces)
    exact = {link: own for place, own in places.items() if len(place) == 1 for link in place}
    vague = {place: own for place, own in places.items() if len(place) > 1}
    for switch, links, rivals in _common_ends(atlas, exact.keys()):
        own = [trace for link in links for trace in exact.pop(link)]
        for place in [place for place in vague if switch in chain(*place)]:
            own += vague.pop(place)
        sides = {"from": [a for a, b in links if b == switch]}
        sides["to"] = [b for a, b in links if a == switch]
        how = " and ".join(f"{side} {name_some(peers)}" for side, peers in sides.items() if peers)
        where = f"at {switch}, on the way {how}" + (", or else at each of those" if rivals else "")
        yield _remark(atlas, (switch,), links, own, where, rivals)
    for (a, b), own in exact.items():
        where = f"as they leave {a} or enter {b}"
        yield _remark(atlas, (a, b), frozenset([(a, b)]), own, where, False)
    for place, own in vague.items():
        nodes = tuple(sorted(set(chain(*place)), key=natural_key))
        where = f"at one of {name_some(nodes)}, of which too few answer to tell"
        yield _remark(atlas, nodes, place, own, where, True)


def _places(atlas: Atlas, traces: Sequence[Trace]) -> dict[Stretch, list[Trace]]:
    """Stretches that do not overlap. A wider one is taken to be explained by a narrower."""
    rewritten = [trace for trace in traces if atlas.is_rewritten(trace)]
    sound: dict[int, set[Pair]] = defaultdict(set)  # the links that leave each code point alone
    for trace in traces if rewritten else ():
        intact, _ = atlas.intact_until(trace)
        for links in _links(atlas, trace, 0, intact):
            sound[trace.code].update(links if len(links) == 1 else ())
    stretches: dict[tuple[Stretch, int], list[Trace]] = defaultdict(list)  # with the new value
    for trace in rewritten:
        intact, change = atlas.intact_until(trace)
        if change and (whole := frozenset().union(*_links(atlas, trace, intact, change[0]))):
            stretches[whole - sound[trace.code] or whole, change[1]].append(trace)
    places: dict[Stretch, list[Trace]] = {}
    for stretch, value in sorted(stretches, key=lambda key: len(key[0])):
        overlapping = [place for place in places if place & stretch] or [stretch]
        place = max(overlapping, key=lambda place: (place, value) in stretches)
        places.setdefault(place, []).extend(stretches[stretch, value])
    return places


def _links(atlas: Atlas, trace: Trace, first: int, last: int) -> Iterator[Stretch]:
    """For each step between two TTLs, the links that the trace may have taken."""
    stops, ends = atlas.stops(trace), trace.ends
    for here, there in zip(stops[first:last], stops[first + 1 :], strict=False):
        planned = {(a, b) for a in here for b in atlas.next_hops(a, ends) & there if a != b}
        yield frozenset(planned or ((a, b) for a in here for b in there))


def _common_ends(atlas: Atlas, links: Collection[Pair]) -> list[tuple[str, Stretch, bool]]:
    """Switches with links to several peers, and whether those peers would explain as much.

    Between equal explanations the lower tier is named, as that is where QoS trust usually ends.
    """
    left, nodes, found = set(links), atlas.topology.nodes, []
    peers: dict[str, set[str]] = defaultdict(set)
    for a, b in links:
        peers[a].add(b)
        peers[b].add(a)
    hubs = {node for node, own in peers.items() if len(own) > 1 and not nodes[node].is_host}
    for switch in sorted(hubs, key=lambda n: (peers[n] <= hubs, nodes[n].tier, natural_key(n))):
        own = frozenset(link for link in left if switch in link)
        if len(set(chain(*own))) > 2:
            left -= own
            found.append((switch, own, peers[switch] <= hubs))
    return found


def _remark(
    atlas: Atlas,
    nodes: tuple[str, ...],
    links: Stretch,
    traces: Sequence[Trace],
    where: str,
    ambiguous: bool,
) -> Violation:
    results = {seen[1] for trace in traces if (seen := atlas.intact_until(trace)[1])}
    change = f"from {_codes(atlas, traces)} to {listing(sorted(results), 4)}"
    cause = f"selectors are rewritten {where}: {change}"
    remedy = "have it leave the flow label alone, or set selector.field to dscp"
    if atlas.plan.selectors.field is SelectorField.DSCP:
        remedy = "have it trust and keep DSCP, or list the values under selector.reserved"
    return Violation(REMARKS, nodes, links, cause, remedy, *_extent(traces), ambiguous)


# Where selectors are not obeyed


class _Step(NamedTuple):
    trace: Trace
    row: tuple[str, ...]
    hop: str  # where it went: a switch, or an address of none


class _Choices:
    """What nodes did with the traces that reached them intact."""

    def __init__(self, atlas: Atlas, traces: Iterable[Trace]) -> None:
        self._atlas = atlas
        self._flows: dict[str, dict[object, list[_Step]]] = defaultdict(lambda: defaultdict(list))
        self.unseen: set[str] = set()  # they had a choice, and nothing shows what they chose
        for trace in traces:
            if trace.binding and (trace.followed or trace.answers):
                self._follow(trace)
        # Those that sent one flow different ways.
        self.parted = {
            node
            for node, flows in self._flows.items()
            if any(len({step.hop for step in steps}) > 1 for steps in flows.values())
        }

    def violations(self) -> Iterator[Violation]:
        nodes, field = self._atlas.topology.nodes, _field(self._atlas)
        for node in sorted(self._flows, key=natural_key):
            steps = list(chain(*self._flows[node].values()))
            astray = [step for step in steps if step.hop in nodes and step.hop not in step.row]
            together = list(self._together(node))
            if together and node not in self.parted:
                symptom, cause = IGNORES, "ignores selectors: each flow takes one path under all"
            elif astray:
                (trace, row, hop), symptom = astray[0], STRAYS
                cause = (
                    f"sends selector {trace.selector} toward {trace.ends[1]} to {hop}, "
                    f"where the plan has {name_some(set(row))}"
                )
            elif together:
                (a, b), symptom = together[0], STRAYS
                cause = (
                    f"sends selectors {a.trace.selector} and {b.trace.selector} of a flow toward "
                    f"{a.trace.ends[1]} both to {a.hop}, where the plan keeps them apart"
                )
            else:
                continue
            # Of two that meet, one may be where it belongs.
            guilty = astray if astray and symptom == STRAYS else [*astray, *chain(*together)]
            links = frozenset((node, step.hop) for step in guilty if step.hop in nodes)
            extent = _extent([step.trace for step in guilty])
            remedy = _RELOAD.format(field=field)
            yield Violation(symptom, (node,), links, f"{node} {cause}", remedy, *extent)

    def _follow(self, trace: Trace) -> None:
        atlas, ends = self._atlas, trace.ends
        stops, (intact, change) = atlas.stops(trace), atlas.intact_until(trace)
        for ttl, here in enumerate(stops[:-1]):
            answer, there = trace.answers.get(ttl + 1), stops[ttl + 1]
            hop = min(there) if len(there) == 1 else answer and answer.hop
            if len(here) == 1 and hop and ttl < intact:
                [node] = here
                if row := atlas.row(node, ends, trace.selector):
                    self._flows[node][ends, trace.flow].append(_Step(trace, row, hop))
            elif trace.is_essential and trace.arrived is not None and not change:
                self.unseen.update(n for n in here if len(atlas.next_hops(n, ends)) > 1)

    def _together(self, node: str) -> Iterator[tuple[_Step, _Step]]:
        """Selectors of one flow that went the same way, though their rows never agree."""
        flows = self._flows[node].values()
        strangers = {step.hop for steps in flows for step in steps}
        strangers -= self._atlas.topology.nodes.keys()
        # If there is only one, several routers may be answering from it.
        shared = strangers if len(strangers) == 1 else set()
        self.unseen.update([node] if shared else ())
        for steps in flows:
            distinct = {(step.row, step.hop): step for step in steps}.values()
            for a, b in combinations(distinct, 2):
                if a.hop == b.hop and a.hop not in shared and self._never_agree(node, a, b):
                    yield a, b

    def _never_agree(self, node: str, a: _Step, b: _Step) -> bool:
        """Rotations of one list differ on any switch that keeps the order of its members."""
        if set(a.row).isdisjoint(b.row):
            return True
        selectors = self._atlas.plan.selectors
        hashes_selector = self._atlas.topology.nodes[node].hash.flow_label and (
            selectors.field is SelectorField.FLOW_LABEL
        )
        if selectors.lanes or hashes_selector or len(a.row) != len(b.row):
            return False
        return all(one != other for one, other in zip(a.row, b.row, strict=True))


# Where they are lost


def _drops(atlas: Atlas, traces: Sequence[Trace]) -> Iterator[Violation]:
    """Only traces that were looked for at every hop tell how far they got."""
    lost = [trace for trace in traces if trace.is_lost and not atlas.is_rewritten(trace)]
    sought = [trace for trace in lost if trace.tries[len(atlas.stops(trace)) - 2]]
    by_node: dict[str, list[Trace]] = defaultdict(list)
    for trace in sought or lost:
        last = trace.answers[max(trace.answers)].hop if trace.answers else trace.ends[0]
        by_node[last].append(trace)
    for node, own in by_node.items():
        known = node in atlas.topology.nodes
        rows = (atlas.row(node, trace.ends, trace.selector) or () for trace in own if known)
        hops = set(chain(*rows))
        onward = f", on the way to {name_some(hops)}" if hops else ""
        targets = name_some({trace.ends[1] for trace in own})
        yield Violation(
            DROPS,
            (node,),
            frozenset((node, hop) for hop in hops),
            f"probes for {targets} with {_codes(atlas, own)} never arrive, and are last seen at "
            f"{node}{onward}",
            "look for a fault with `pecmp probe`, for a missing route, or for a firewall that "
            "keeps out the agents' --probe-port",
            *_extent(own),
            ambiguous=True,
        )


def _extent(traces: Collection[Trace]) -> tuple[frozenset[int], frozenset[Pair]]:
    return frozenset(trace.selector for trace in traces), frozenset(trace.ends for trace in traces)


def _codes(atlas: Atlas, traces: Iterable[Trace]) -> str:
    return f"{_field(atlas)} {listing(sorted({trace.code for trace in traces}), 4)}"


def _field(atlas: Atlas) -> str:
    return "DSCP" if atlas.plan.selectors.field is SelectorField.DSCP else "flow label"
