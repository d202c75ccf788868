"""Selectors: the numbers by which a sender picks a row, and their code points on the wire.

Selector 0 is an unmarked packet. Offset selectors follow it, then hop selectors. Every selector
but 0 has one code point in each of two banks, so that two versions can be live at once.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property

from pecmp.errors import CompileError
from pecmp.packet import Packet

BANKS = (0, 1)
MAX_OFFSET_SELECTORS = 64  # with selector 0, so that a set of them fits one machine word
MAX_SELECTORS = 16384

# Class selectors, assured and expedited forwarding, lower effort, voice admit, non-queue-building.
_STANDARD_DSCP = {*range(8, 64, 8), *range(10, 40, 2), 1, 44, 45, 46}
_OLD_TOS_BITS = 6  # low delay and high throughput together
COMMON_DSCP = {
    2: "ssh",
    3: "SONiC's lossless queues",
    4: "ssh and SONiC's lossless queues",
    5: "SONiC's stock QoS map",
    8: "ssh and SONiC's stock QoS map",
    18: "ssh",
    46: "voice and SONiC's stock QoS map",
    48: "routing protocols",
}
"""What uses these values without being told to."""


class SelectorField(StrEnum):
    DSCP = "dscp"
    FLOW_LABEL = "flow_label"


@dataclass(frozen=True, slots=True)
class SelectorSpec:
    """The header field that carries selectors, and which DSCP values pecmp may use."""

    field: SelectorField = SelectorField.DSCP
    reserved: tuple[int, ...] = ()
    granted: tuple[int, ...] | None = None  # None grants all that are not reserved


@dataclass(frozen=True)
class Selectors:
    field: SelectorField
    # codes[bank][selector]; codes[bank][0] is 0, which belongs to neither bank.
    codes: tuple[tuple[int, ...], tuple[int, ...]]
    # successors[s]: the selectors that leave s's next hop wherever there is a choice.
    successors: tuple[tuple[int, ...], ...]
    # A new connection starts on one of these, picked by its symmetric hash.
    start: tuple[int, ...] = (0,)
    # How many of the last offset selectors exist only to keep paths stable across an update.
    spares: int = 0
    # The offset selectors that are lanes: each names a part of the fabric, for both directions.
    lanes: tuple[int, ...] = ()

    @property
    def count(self) -> int:
        return len(self.codes[0])

    @property
    def offsets(self) -> range:
        """The selectors among which a flow is re-pathed, 0 included."""
        return range(len(self.successors))

    @property
    def hops(self) -> range:
        """The selectors that name a path."""
        return range(len(self.successors), self.count)

    @cached_property
    def _by_code(self) -> Mapping[int, tuple[int, int]]:
        return {
            code: (bank, selector)
            for bank in BANKS
            for selector, code in enumerate(self.codes[bank])
            if code
        }

    def decode(self, packet: Packet) -> tuple[int, int] | None:
        """The packet's bank and selector, or None if it is ordinary traffic."""
        code = packet.dscp if self.field is SelectorField.DSCP else packet.flow_label
        return self._by_code.get(code)

    def mark(self, packet: Packet, selector: int, bank: int = 0) -> Packet:
        code = self.codes[bank][selector]
        if self.field is SelectorField.DSCP:
            return replace(packet, dscp=code)
        return replace(packet, flow_label=code)

    def inherit(self, selector: int) -> int:
        """Where a connection goes whose offset selector comes from an earlier version."""
        rows = len(self.successors)
        if selector < rows:
            return selector
        if self.lanes:
            return self.lanes[(selector - 1) % len(self.lanes)]
        original = selector % rows  # the spare of selector s is numbered rows + s
        heir = stand_in(original, rows)
        return heir if heir in self.successors[original] else 0


def stand_in(selector: int, rows: int) -> int:
    """The row, among `rows`, that the spare of `selector` copies wherever it can."""
    return selector % (rows - 1) + 1 if rows > 1 else 0


def _code_points(spec: SelectorSpec) -> list[int] | range:
    """Those that pecmp may use, in the order in which they are dealt to the two banks."""
    if spec.field is SelectorField.FLOW_LABEL:
        return range(1, 2 * MAX_SELECTORS - 1)
    granted = set(range(1, 64) if spec.granted is None else spec.granted) - {0, *spec.reserved}
    # Every release must deal alike, or an update from an earlier one's plan would find a code
    # point in both live banks.
    return sorted(granted, key=lambda point: (point in _STANDARD_DSCP, point))


def bank_size(spec: SelectorSpec) -> int:
    """How many selectors fit in one bank, selector 0 aside."""
    return len(_code_points(spec)) // 2


def assign_codes(spec: SelectorSpec, count: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Each bank takes from its own share, so it keeps its code points as `count` changes."""
    shares = [_code_points(spec)[bank::2] for bank in BANKS]
    if spec.field is SelectorField.DSCP:
        shares = [sorted(share, key=_reluctance) for share in shares]
    return (0, *shares[0][: count - 1]), (0, *shares[1][: count - 1])


def _reluctance(dscp: int) -> tuple[bool, bool, bool, int]:
    """RFC 2474's pool for local use, xxxx11, goes first, and values in common use go last."""
    has_meaning = dscp in _STANDARD_DSCP or dscp == _OLD_TOS_BITS
    return dscp in COMMON_DSCP, has_meaning, dscp % 4 != 3, dscp


def hop_settings(auto_drain: bool) -> str:
    """Those that must be off for a plan to have no hop rows."""
    return "policy.hop and policy.auto_drain" if auto_drain else "policy.hop"


def check_room(
    spec: SelectorSpec, offsets: int, hops: int, *, auto_drain: bool, path_health: bool
) -> None:
    """Raises CompileError unless a bank holds this many offset and hop selectors.

    The keywords are the policy's settings that the remedy must not contradict.
    """
    needed = offsets + hops
    if needed <= bank_size(spec):
        return
    remedies = []
    if spec.field is SelectorField.DSCP:
        if needed <= bank_size(replace(spec, reserved=(), granted=None)):
            remedies.append(f"grant {2 * needed - len(_code_points(spec))} more code points")
        if needed < MAX_SELECTORS:
            remedies.append("set selector.field to flow_label (IPv6 only)")
    if hops and offsets <= bank_size(spec):
        remedies.append(f"set {hop_settings(auto_drain)} to false")
    if offsets > 1 and not path_health and hops < bank_size(spec):
        remedies.append("set policy.offsets to spread, which makes do with one offset selector")
    cause = (
        f"{offsets} offset and {hops} hop selectors, in two banks, need {2 * needed} code points"
        f" ({(2 * needed).bit_length()} bits), but {spec.field} offers {len(_code_points(spec))}"
    )
    raise CompileError(cause, remedy=", or ".join(remedies))
