"""Turns a table into the cells that the program reads, so that installing it is one copy.

Prefixes go in a trie of our own, which takes a byte at each step. The kernel's LPM trie takes a
bit, slows as routes are added, and needs a system call for each prefix.
"""

import struct
from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pecmp.packet import Prefix
from pecmp.selectors import SelectorField
from pecmp.table import Group, Matrix, NodeTable, TableRoute
from pecmp_switchemu.bpf import structs
from pecmp_switchemu.bpf.structs import CELL, TRIE_NODE

_NODE = struct.Struct("=IIQQ")
_ROW = struct.Struct("=IHH")
_PAIR = struct.Struct("=II")
_KEY_BITS = 128
_LOW_HALF = (1 << 64) - 1

Block = tuple[int, int, int]
"""A first key, how many of its leading bits matter, and a value other than 0."""


@dataclass(frozen=True, slots=True)
class Image:
    header: structs.Bank  # without its label and its place
    cells: bytes


def encode(table: NodeTable, bank: int, port_slots: Sequence[int]) -> Image:
    """`port_slots` says where each of the table's ports is in `state.ports`."""
    cells = _Cells(port_slots)
    header = structs.Bank()
    header.ipv4_routes, header.ipv6_routes = cells.routes(table.routes)
    if table.by_source:
        sources = ((own.prefixes, cells.pair(cells.routes(own.routes))) for own in table.by_source)
        header.sources = cells.pair(cells.tries(sources))
    header.ipv4[:], header.ipv6[:] = table.ipv4.packed, table.ipv6.packed
    header.hash[:] = table.hash.pack()
    codes = [(code, selector) for selector, code in enumerate(table.selectors.codes[bank]) if code]
    if table.selectors.field is SelectorField.DSCP:
        for code, selector in codes:
            header.selector_of_dscp[code] = selector
    else:
        header.flow_labels = cells.trie([(code << 96, 32, selector) for code, selector in codes])
    header.size = len(cells.data) // CELL
    return Image(header, bytes(cells.data))


class _Cells:
    """Equal groups, and equal matrices, are stored once."""

    def __init__(self, port_slots: Sequence[int]) -> None:
        self.data = bytearray(CELL)  # so that cell 0 can mean "no route"
        self._slot_of_port = bytes(port_slots).ljust(256, b"\0")
        self._rows: dict[Group, bytes] = {}
        self._matrices: dict[Matrix, int] = {}

    def routes(self, routes: Iterable[TableRoute]) -> tuple[int, int]:
        return self.tries((route.prefixes, self.matrix(route.matrix)) for route in routes)

    def tries(self, values: Iterable[tuple[Sequence[Prefix], int]]) -> tuple[int, int]:
        """The roots for IPv4 and for IPv6."""
        blocks: dict[int, list[Block]] = {4: [], 6: []}
        for prefixes, value in values:
            for prefix in prefixes:
                first = int(prefix.network_address) << _KEY_BITS - prefix.max_prefixlen
                blocks[prefix.version].append((first, prefix.prefixlen, value))
        return self.trie(blocks[4]), self.trie(blocks[6])

    def pair(self, roots: tuple[int, int]) -> int:
        return self._append(_PAIR.pack(*roots))

    def matrix(self, matrix: Matrix) -> int:
        if (first := self._matrices.get(matrix)) is None:
            rows = [self._row(group) for group in matrix.rows]
            ordinary = _ROW.pack(*_ROW.unpack(rows[0])[:2], len(matrix.row_of))
            by_selector = b"".join(map(rows.__getitem__, matrix.row_of))
            first = self._matrices[matrix] = self._append(ordinary + by_selector)
        return first

    def trie(self, blocks: list[Block]) -> int:
        return self._node(sorted(blocks), 0) if blocks else 0

    def _node(self, blocks: list[Block], otherwise: int) -> int:
        """`blocks` are sorted, so each comes before those inside it, which then overwrite it."""
        key = blocks[0][0]
        agreeing = _KEY_BITS - (key ^ blocks[-1][0]).bit_length()
        index = max(min(agreeing, min(bits for _, bits, _ in blocks) - 1), 0) // 8
        depth = 8 * index + 8  # the bits that are settled once this node is passed
        entries = array("I", [otherwise]) * 256
        deeper: dict[int, list[Block]] = {}
        for block in blocks:
            first, bits, value = block
            byte = first >> _KEY_BITS - depth & 0xFF
            if bits > depth:
                deeper.setdefault(byte, []).append(block)
            elif bits == depth:
                entries[byte] = value
            else:
                span = 1 << depth - bits
                entries[byte : byte + span] = array("I", [value]) * span
        for byte, inside in deeper.items():
            entries[byte] = self._node(inside, entries[byte])
        head = _NODE.pack(otherwise, index, key >> 64, key & _LOW_HALF)
        return TRIE_NODE | self._append(head + entries.tobytes())

    def _row(self, group: Group) -> bytes:
        if (row := self._rows.get(group)) is None:
            slots = bytes(group).translate(self._slot_of_port) + bytes(-len(group) % CELL)
            row = self._rows[group] = _ROW.pack(self._append(slots), len(group), 0)
        return row

    def _append(self, data: bytes) -> int:
        first = len(self.data) // CELL
        self.data += data
        return first
