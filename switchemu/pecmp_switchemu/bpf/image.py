"""Turns a table into the cells that the program reads, so that installing it is one copy.

Prefixes are flattened into sorted ranges of addresses. A binary search among those needs no call
out of the program and no lock, which the kernel's LPM trie would need for each lookup or update.
"""

import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pecmp.selectors import SelectorField
from pecmp.table import Group, Matrix, NodeTable
from pecmp_switchemu.bpf import layout
from pecmp_switchemu.bpf.layout import CELL

_RANGE = struct.Struct("=QQQ")
_ROW = struct.Struct("=IHH")
_KEY_BITS = 128
_LOW_HALF = (1 << 64) - 1

Block = tuple[int, int, int]
"""A first key, how many of its leading bits matter, and a value other than 0."""


@dataclass(frozen=True, slots=True)
class Image:
    header: layout.Bank  # without its label and its place
    cells: bytes


def encode(table: NodeTable, bank: int, port_slots: Sequence[int]) -> Image:
    """`port_slots` says where each of the table's ports is in `state.ports`."""
    cells = _Cells(port_slots)
    blocks: dict[int, list[Block]] = {4: [], 6: []}
    for route in table.routes:
        matrix = cells.matrix(route.matrix)
        for prefix in route.prefixes:
            first = int(prefix.network_address) << _KEY_BITS - prefix.max_prefixlen
            blocks[prefix.version].append((first, prefix.prefixlen, matrix))

    header = layout.Bank(ipv4_routes=cells.ranges(blocks[4]), ipv6_routes=cells.ranges(blocks[6]))
    header.ipv4[:], header.ipv6[:] = table.ipv4.packed, table.ipv6.packed
    header.hash[:] = table.hash.pack()
    codes = [(code, selector) for selector, code in enumerate(table.selectors.codes[bank]) if code]
    if table.selectors.field is SelectorField.DSCP:
        for code, selector in codes:
            header.selector_of_dscp[code] = selector
    else:
        header.flow_labels = cells.ranges((code << 64, 64, selector) for code, selector in codes)
    header.size = len(cells.data) // CELL
    return Image(header, bytes(cells.data))


def flatten(blocks: Iterable[Block]) -> dict[int, int]:
    """The first key of each range, ascending, and the value of the smallest block around it."""
    starts = {0: 0}  # a later entry for one key replaces the earlier
    around = [(1 << _KEY_BITS, 0)]  # the blocks still open: their ends and values

    def close_up_to(key: int) -> None:
        while around[-1][0] <= key:
            end, _ = around.pop()
            starts[end] = around[-1][1]

    for first, bits, value in sorted(blocks):
        close_up_to(first)
        starts[first] = value
        around.append((first + (1 << _KEY_BITS - bits), value))
    close_up_to((1 << _KEY_BITS) - 1)
    return starts


class _Cells:
    """Equal groups, and equal matrices, are stored once."""

    def __init__(self, port_slots: Sequence[int]) -> None:
        self.data = bytearray(CELL)  # so that cell 0 can mean "no route"
        self._slot_of_port = bytes(port_slots).ljust(256, b"\0")
        self._rows: dict[Group, bytes] = {}
        self._matrices: dict[Matrix, int] = {}

    def matrix(self, matrix: Matrix) -> int:
        if (first := self._matrices.get(matrix)) is None:
            rows = [self._row(group) for group in matrix.rows]
            ordinary = _ROW.pack(*_ROW.unpack(rows[0])[:2], len(matrix.row_of))
            by_selector = b"".join(map(rows.__getitem__, matrix.row_of))
            first = self._matrices[matrix] = self._append(ordinary + by_selector)
        return first

    def ranges(self, blocks: Iterable[Block]) -> layout.Ranges:
        starts = flatten(blocks)
        packed = [_RANGE.pack(key >> 64, key & _LOW_HALF, value) for key, value in starts.items()]
        return layout.Ranges(self._append(b"".join(packed)), len(starts))

    def _row(self, group: Group) -> bytes:
        if (row := self._rows.get(group)) is None:
            slots = bytes(group).translate(self._slot_of_port) + bytes(-len(group) % CELL)
            row = self._rows[group] = _ROW.pack(self._append(slots), len(group), 0)
        return row

    def _append(self, data: bytes) -> int:
        first = len(self.data) // CELL
        self.data += data
        return first
