"""The nftables table `pecmp`: it counts each selector's packets, and may turn selectors into marks.

It is written over netlink, so a router needs no `nft`, and none can miscompile a match.
"""

import socket
import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from threading import Lock
from typing import NamedTuple

from pecmp_runtime.netlink import attribute, attributes
from pecmp_switchemu.linux.batches import APPEND, CREATE, BatchChannel, Request, records

_NETLINK_NETFILTER, _SUBSYSTEM = 12, 10
_BEGIN, _END = 16, 17
_NEWTABLE, _DELTABLE, _NEWCHAIN, _NEWRULE, _GETRULE, _DELRULE = (
    _SUBSYSTEM << 8 | kind for kind in (0, 2, 3, 6, 7, 8)
)
_FAMILIES = {32: 2, 128: 10}
_INET = 1  # the family of an export's table
_HEADER = struct.Struct("!BxH")  # family, resource
_NESTED = 0x8000
_TABLE = "pecmp"
# By name: the hook, and the priority there.
_CHAINS = {"marks": (0, -150), "rows": (2, 1000)}  # prerouting; forward, after any firewall
_RULE_TABLE, _RULE_CHAIN, _RULE_EXPRESSIONS, _RULE_USERDATA = 1, 2, 4, 7
_VERDICT, _REGISTER, _NETWORK_HEADER, _META_MARK, _ACCEPT = 0, 1, 1, 3, 1
_EQUAL = 0

_Value = int | str | bytes | dict[int, "_Value"]


class Code(NamedTuple):
    """A selector on the wire."""

    value: int
    by_label: bool
    selector: int
    mark: int  # 0 where rules match the DSCP value themselves


class _Rule(NamedTuple):
    bits: int
    chain: str
    comment: str


class Nftables:
    """Belongs to the namespace in which it is made."""

    def __init__(self) -> None:
        self._channel = BatchChannel(_NETLINK_NETFILTER)
        self._lock = Lock()  # the metrics' thread reads the counters

    def close(self) -> None:
        with self._lock:
            self._channel.close()

    def rows(self) -> Counter[int]:
        """Forwarded packets, by selector."""
        with self._lock:
            total: Counter[int] = Counter()
            for (_, selector), packets in _counts(self._read()).items():
                total[selector] += packets
            return total

    def install(self, codes: Sequence[Code] | None) -> bool:
        """Atomically, unless it is there already; None removes the table. Raises OSError."""
        with self._lock:
            found = self._read()
            wanted = [] if codes is None else list(_rules(codes))
            export = _HEADER.pack(_INET, 0) + _encode({1: _TABLE})
            requests = [Request(_DELTABLE, 0, export)] * any(self._channel.dump(_GETRULE, export))
            if sorted(rule for rule, _ in found) != sorted(rule for rule, _ in wanted):
                requests += _replacement(wanted, _counts(found))
            if not requests:
                return False
            bracket = _HEADER.pack(socket.AF_UNSPEC, _SUBSYSTEM)
            batch = [Request(_BEGIN, 0, bracket), *requests, Request(_END, 0, bracket)]
            for error in self._channel.send(batch).values():
                raise error
            return True

    def _read(self) -> list[tuple[_Rule, int]]:
        """Each rule with its count."""
        found = []
        for bits in _FAMILIES:
            for message in self._channel.dump(_GETRULE, _body(bits, {_RULE_TABLE: _TABLE})):
                wanted = _RULE_CHAIN, _RULE_EXPRESSIONS, _RULE_USERDATA
                fields = attributes(message[_HEADER.size :], *wanted)
                texts = fields[_RULE_CHAIN], fields.get(_RULE_USERDATA, b"")[2:]
                chain, comment = (text.rstrip(b"\0").decode(errors="replace") for text in texts)
                found.append((_Rule(bits, chain, comment), _packets(fields[_RULE_EXPRESSIONS])))
        return found


def _rules(codes: Sequence[Code]) -> Iterator[tuple[_Rule, Code | None]]:
    for bits in _FAMILIES:
        for code in (code for code in codes if bits == 128 or not code.by_label):
            what = (
                f"selector {code.selector} as {'label' if code.by_label else 'DSCP'} {code.value}"
            )
            yield _Rule(bits, "rows", what), code
            if code.mark:
                yield _Rule(bits, "marks", f"{what} to table {code.mark}"), code
        yield _Rule(bits, "rows", "selector 0"), None


def _counts(found: Sequence[tuple[_Rule, int]]) -> Counter[tuple[int, int]]:
    """By family and selector."""
    counts: Counter[tuple[int, int]] = Counter()
    for rule, packets in found:
        if rule.chain == "rows" and rule.comment.startswith("selector "):
            counts[rule.bits, int(rule.comment.split()[1])] += packets
    return counts


def _replacement(
    rules: Sequence[tuple[_Rule, Code | None]], counts: Counter[tuple[int, int]]
) -> Iterator[Request]:
    """Each selector's count passes to its first new rule."""
    for bits in _FAMILIES:
        yield Request(_NEWTABLE, CREATE, _body(bits, {1: _TABLE}))
        yield Request(_DELRULE if rules else _DELTABLE, 0, _body(bits, {1: _TABLE}))
    for bits, chain in sorted({rule[:2] for rule, _ in rules}):
        hook = dict(enumerate(_CHAINS[chain], 1))
        yield Request(
            _NEWCHAIN, CREATE, _body(bits, {1: _TABLE, 3: chain, 4: {**hook}, 7: "filter"})
        )
    for (bits, chain, comment), code in rules:
        steps = list(_match(bits, code)) if code else []
        if code and chain == "marks":  # an operator's own mark stays, for their rules to see
            steps.append(_step("meta", _REGISTER, _META_MARK))
            steps.append(_step("cmp", _REGISTER, _EQUAL, {1: 0}))
            steps.append(_step("immediate", _REGISTER, {1: struct.pack("=I", code.mark)}))
            steps.append(_expression("meta", {2: _META_MARK, 3: _REGISTER}))
        else:
            packets = counts.pop((bits, code.selector if code else 0), 0)
            steps.append(_expression("counter", {2: packets.to_bytes(8)}))
        steps.append(_step("immediate", _VERDICT, {2: {1: _ACCEPT}}))
        fields: dict[int, _Value] = {
            _RULE_TABLE: _TABLE,
            _RULE_CHAIN: chain,
            _RULE_EXPRESSIONS | _NESTED: b"".join(steps),
            _RULE_USERDATA: bytes([0, len(comment) + 1]) + comment.encode() + b"\0",
        }
        yield Request(_NEWRULE, CREATE | APPEND, _body(bits, fields))


def _match(bits: int, code: Code) -> Iterator[bytes]:
    """On the first word of the header, which the kernel loads, masks and compares inline."""
    mask, shift = (0xFFFFF, 0) if code.by_label else (0x3F, 18 if bits == 32 else 22)
    yield _step("payload", _REGISTER, _NETWORK_HEADER, 0, 4)
    yield _step("bitwise", _REGISTER, _REGISTER, 4, {1: mask << shift}, {1: 0})
    yield _step("cmp", _REGISTER, _EQUAL, {1: code.value << shift})


def _packets(expressions: bytes) -> int:
    for record in records(expressions):
        fields = attributes(record[4:], 1, 2)
        if fields[1] == b"counter\0":
            return int.from_bytes(attributes(fields[2], 2)[2])
    return 0


def _step(name: str, *values: _Value) -> bytes:
    """An expression whose attributes are numbered from 1."""
    return _expression(name, dict(enumerate(values, 1)))


def _expression(name: str, fields: dict[int, _Value]) -> bytes:
    return _encode({1: {1: name, 2: fields}})


def _body(bits: int, fields: dict[int, _Value]) -> bytes:
    return _HEADER.pack(_FAMILIES[bits], 0) + _encode(fields)


def _encode(fields: dict[int, _Value]) -> bytes:
    parts = []
    for kind, value in fields.items():
        if isinstance(value, dict):
            kind, value = kind | _NESTED, _encode(value)
        elif isinstance(value, int):
            value = value.to_bytes(4, signed=True)
        elif isinstance(value, str):
            value = value.encode() + b"\0"
        parts.append(attribute(kind, value))
    return b"".join(parts)
