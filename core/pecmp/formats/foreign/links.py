"""Makes cables of another tool's edges: their speeds, MTUs, ports and two directions."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from pecmp.builder import LinkSpec
from pecmp.errors import cause_and_remedy
from pecmp.formats.foreign.peer_links import idle_beside_peer_links
from pecmp.formats.parsed import MAX_MTU, MIN_MTU, ParsedFabric
from pecmp.formats.problems import quote
from pecmp.names import MAX_INTERFACE_NAME_LENGTH, is_interface_name, natural_key, slug
from pecmp.topology import DEFAULT_MTU
from pecmp.units import NoUnitError, format_rate, is_bare, parse_rate, parse_speed, parse_unit
from pecmp.wording import counted, listing

_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


@dataclass(frozen=True, slots=True)
class ForeignLink:
    a: str  # the ends are keys of the mapping of nodes
    b: str
    line: int | None
    a_port: str | None = None
    b_port: str | None = None
    speed: str | int | None = None  # as written, or in bit/s
    unit: str | None = None  # of a speed that is a bare number
    mtu: str | None = None
    directed: bool = False
    routed: str | None = None
    other_speeds: tuple[tuple[str, str | None], ...] = ()  # under other keys, each with its unit


class _Cable(NamedTuple):
    spec: LinkSpec
    line: int | None
    one_way: bool
    states_routing: bool


def add_links(links: Sequence[ForeignLink], names: Mapping[str, str], fabric: ParsedFabric) -> None:
    renamed: dict[str, str] = {}

    def port(name: str | None) -> str | None:
        if name and not is_interface_name(name):
            return renamed.setdefault(name, linux_port_name(name))
        return name or None

    cables, speeds = [], _speeds(links, fabric)
    _check_other_speeds(links, speeds, names, fabric)
    for link, speed in zip(links, speeds, strict=True):
        ends = names[link.a], names[link.b], port(link.a_port), port(link.b_port)
        spec = LinkSpec(*ends, speed, _mtu(link, fabric), routed=_is_routed(link, fabric))
        cables.append(_Cable(spec, link.line, link.directed, link.routed is not None))
    changes = [f"{quote(old)} to {new}" for old, new in renamed.items()]
    fabric.note("renamed ports for Linux", changes)
    if any(link.directed for link in links):
        cables = _joined(_joined(cables, fabric, by_speed=True), fabric, by_speed=False)
        pairs = counted(len(links) - len(cables), "pair")
        fabric.notes.append(
            f"read directed edges as full-duplex links, joining {pairs} of opposites"
        )
    for cable in _without_peer_links(cables, fabric):
        fabric.add_link(cable.spec, cable.line)


def linux_port_name(name: str) -> str:
    plain = name.replace("/", "_")
    return plain if is_interface_name(plain) else slug(f"p{name}", MAX_INTERFACE_NAME_LENGTH)


def whole_number(text: str, least: int, most: int) -> int | None:
    match = re.fullmatch(r"\s*(\d{1,9})(?:\.0*)?\s*", text)
    return int(match[1]) if match and least <= int(match[1]) <= most else None


def _mtu(link: ForeignLink, fabric: ParsedFabric) -> int:
    mtu = whole_number(link.mtu, MIN_MTU, MAX_MTU) if link.mtu else DEFAULT_MTU
    if not mtu:
        remedy = f"give a whole number from {MIN_MTU} to {MAX_MTU}"
        fabric.problems.add(f"mtu cannot be {quote(link.mtu)}", remedy, link.line)
    return mtu or DEFAULT_MTU


def _is_routed(link: ForeignLink, fabric: ParsedFabric) -> bool:
    word = (link.routed or "true").strip().lower()
    if word not in _TRUTHS:
        fabric.problems.add(f"routed cannot be {quote(word)}", "give true or false", link.line)
    return _TRUTHS.get(word, True)


def _without_peer_links(cables: Sequence[_Cable], fabric: ParsedFabric) -> list[_Cable]:
    """Unless the file says of some link between the two whether it carries routes."""
    idle = idle_beside_peer_links(fabric.nodes, [cable.spec for cable in cables])
    pairs = [frozenset((cable.spec.a, cable.spec.b)) for cable in cables]
    for pair, cable in zip(pairs, cables, strict=True):
        if cable.states_routing:
            idle.pop(pair, None)
    if idle:
        named = ["–".join(sorted(pair, key=natural_key)) for pair in idle]
        fabric.warnings.append(
            f"hosts would depend on the peer link {listing(named, 4)} while"
            f" {next(iter(idle.values()))} went unused, so it is kept out of routing, as in an MLAG"
            " pair; give the link `routed: true` or `routed: false` to settle it"
        )
    return [
        cable._replace(spec=replace(cable.spec, routed=False)) if pair in idle else cable
        for pair, cable in zip(pairs, cables, strict=True)
    ]


def _speeds(links: Sequence[ForeignLink], fabric: ParsedFabric) -> list[int | None]:
    """A file's bare numbers share a unit. If one is too small to be bit/s, none is trusted."""
    speeds: list[int | None] = [None] * len(links)
    bare: dict[int, str] = {}
    too_small = False
    for index, link in enumerate(links):
        if not isinstance(link.speed, str):
            speeds[index] = link.speed
            continue
        try:
            if link.speed.lower() == "nan" or not parse_rate(link.speed):  # an unknown speed
                continue
            if is_bare(link.speed) and not link.unit:
                bare[index] = quote(link.speed)
            unit = parse_unit(link.unit) if link.unit and is_bare(link.speed) else None
            speeds[index] = parse_speed(link.speed, unit)
        except NoUnitError:
            too_small = True
        except ValueError as error:
            fabric.problems.add(*cause_and_remedy(error), link.line)
    what = "ignored speeds that have no unit" if too_small else "took as bit/s the speeds"
    fabric.note(what, dict.fromkeys(bare.values()))
    return [None if too_small and index in bare else speed for index, speed in enumerate(speeds)]


def _check_other_speeds(
    links: Sequence[ForeignLink],
    speeds: Sequence[int | None],
    names: Mapping[str, str],
    fabric: ParsedFabric,
) -> None:
    def agrees(text: str, unit: str | None, speed: int | None) -> bool:
        try:
            return parse_speed(text, parse_unit(unit) if unit and is_bare(text) else None) == speed
        except ValueError:
            return False

    disputed = {
        f"{names[link.a]}–{names[link.b]} (took {format_rate(speed) if speed else 'none'})": None
        for link, speed in zip(links, speeds, strict=True)
        if not all(agrees(text, unit, speed) for text, unit in link.other_speeds)
    }
    if disputed:
        fabric.warnings.append(
            f"attributes give different speeds for {listing(disputed, 4)}; "
            "keep one of speed, bandwidth, capacity and bw"
        )


def _joined(cables: Sequence[_Cable], fabric: ParsedFabric, by_speed: bool) -> list[_Cable]:
    """A directed graph lists a full-duplex link once for each direction."""
    kept: list[_Cable] = []
    waiting: dict[tuple[object, ...], list[int]] = defaultdict(list)
    uneven = []
    for cable in cables:
        spec = cable.spec
        here, there, speed = (spec.a, spec.a_port), (spec.b, spec.b_port), by_speed and spec.speed
        if cable.one_way and (opposites := waiting.get((there, here, speed))):
            first, line, _, stated = kept[index := opposites.pop()]
            speeds = set(filter(None, (first.speed, spec.speed)))
            both = replace(first, speed=min(speeds, default=None), mtu=min(first.mtu, spec.mtu))
            both = replace(both, routed=first.routed and spec.routed)
            kept[index] = _Cable(both, line, False, stated or cable.states_routing)
            uneven += [f"{first.a}–{first.b}"] if len(speeds) > 1 else []
        else:
            if cable.one_way:
                waiting[here, there, speed].append(len(kept))
            kept.append(cable)
    fabric.note("took the lower speed where the two directions differ", uneven)
    return kept
