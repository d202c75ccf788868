"""What an application or a rule wants of hop rows, and which paths meet that. No I/O."""

import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

from pecmp.errors import InputError
from pecmp.packet import TCP, UDP
from pecmp_agent.layout import MAX_HOPS

if TYPE_CHECKING:
    from pecmp.paths import HopPath

_PROTOCOLS = {"tcp": TCP, "udp": UDP}


class Mode(StrEnum):
    PIN = "pin"
    SOFT_PIN = "soft_pin"  # given up when the path stops working
    SPRAY = "spray"
    SUBFLOW = "subflow"  # MPTCP: the subflows take the paths in turn


class Match(NamedTuple):
    protocol: int = 0  # 0 for any
    port: int = 0  # at either end


@dataclass(frozen=True)
class Intent:
    """It names switches, not selectors, so it keeps its meaning from one version to the next."""

    mode: Mode
    destination: str  # a host's name or address
    via: tuple[str, ...] = ()  # switches that the path must cross
    ports: tuple[str, ...] = ()  # if given, the path's exact ports: parallel links differ only so
    match: Match | None = None  # for a rule

    def __str__(self) -> str:
        return f"to {self.destination}" + (f" via {', '.join(self.via)}" if self.via else "")


def choose(intent: Intent, paths: Sequence["HopPath"]) -> list["HopPath"]:
    """The paths to use, in the order of use. Empty if none fits."""
    fitting = [
        path
        for path in paths
        if set(intent.via) <= set(path.nodes) and intent.ports in ((), path.ports)
    ]
    if intent.mode in (Mode.SPRAY, Mode.SUBFLOW):
        return spread(fitting)
    # By a hash of the names, so that a pin stays put when other paths go or selectors change.
    return sorted(fitting, key=lambda p: zlib.crc32(repr((p.nodes, p.ports)).encode()))[:1]


def spread(paths: Sequence["HopPath"]) -> list["HopPath"]:
    """Orders paths so that each shares as little as it can with those before it."""
    uses: Counter[object] = Counter()
    left = [(path, _parts(path)) for path in paths]
    ordered: list[HopPath] = []
    last: set[object] = set()
    while left and len(ordered) < MAX_HOPS:
        best = min(left, key=lambda one: (sum(uses[part] for part in one[1]), len(one[1] & last)))
        left.remove(best)
        ordered.append(best[0])
        uses.update(last := best[1])
    return ordered


def _parts(path: "HopPath") -> set[object]:
    return {*path.nodes, *zip(pairwise(path.nodes), path.ports, strict=True)}


def parse_rule(mode: Mode, text: str) -> Intent:
    """From `to=h2,protocol=udp,port=5201,via=leaf1,via=spine2`."""

    def refuse(cause: str) -> InputError:
        remedy = "write to=HOST[,protocol=tcp|udp][,port=NUMBER][,via=SWITCH]..."
        return InputError.of(f"--{mode} {text!r}: {cause}", remedy)

    fields: dict[str, list[str]] = {key: [] for key in ("to", "protocol", "port", "via")}
    for item in text.split(","):
        key, _, value = (part.strip() for part in item.partition("="))
        if key.lower() not in fields or not value:
            raise refuse(f"{item.strip()!r} is not understood")
        fields[key.lower()].append(value)
    via = tuple(fields.pop("via"))
    if repeated := [key for key, values in fields.items() if len(values) > 1]:
        raise refuse(f"{repeated[0]} is given twice")
    to, protocol, port = ("".join(values) for values in fields.values())
    if not to or (mode is Mode.PIN and not via):
        raise refuse(f"{'via' if to else 'to'} is missing")
    if protocol and protocol.lower() not in _PROTOCOLS:
        raise refuse(f"{protocol!r} is neither tcp nor udp")
    if port and not (port.isdecimal() and len(port) <= 5 and 0 < int(port) < 65536):
        raise refuse(f"{port!r} is not a port")
    return Intent(mode, to, via, match=Match(_PROTOCOLS.get(protocol.lower(), 0), int(port or 0)))
