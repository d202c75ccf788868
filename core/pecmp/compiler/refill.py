"""Changes one route's rows as little as a new set of members allows.

The rows are repeated until they are long enough for the new shares. A hash modulo the longer row
still picks the same slot, so only the flows in slots that are rewritten move.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import cycle
from math import lcm

from pecmp.compiler.members import Rows
from pecmp.selectors import stand_in
from pecmp.table import Group, shortest_period

MAX_COLUMNS = 1024

Slots = Sequence[int | None]  # None where the old port is no longer a member


def keep_rows(
    old: Sequence[Slots], fresh: Rows, home: Group, fates: Mapping[int, int], *, spares: bool
) -> Rows | None:
    """The rows that move fewest flows, or None if they would be too long.

    `fresh` is what a first compile gives, one row for each selector to keep. Returning members
    prefer their columns in `home`, so that undoing a change restores the original rows. Without
    `spares`, an offset row must also give way where row 0 has moved onto its port.
    """
    columns = lcm(len(home), *map(len, old), *map(len, fresh))
    if columns > MAX_COLUMNS:
        return None
    base = _rebalance(_stretch(old[0], columns), fresh[0], _stretch(home, columns))
    gained = set(fresh[0]).difference(old[0])
    if gained and None not in old[0] and shortest_period(base) == shortest_period(fresh[0]):
        return fresh
    rows = [base]
    for offset, before, wanted in zip(cycle(range(1, len(home))), old[1:], fresh[1:]):
        at_home = _stretch(home[offset:] + home[:offset], columns)
        pairs = zip(at_home, _stretch(before, columns), strict=True)
        own = [returning if returning in gained else port for returning, port in pairs]
        rows.append(_apart(base, [own, _stretch(wanted, columns)], fates, own if spares else None))
    return tuple(map(shortest_period, rows))


def spare_rows(rows: Rows, old: Sequence[Slots], fates: Mapping[int, int]) -> Rows:
    """For each row, one that differs from it in every column, like its `old` spare if it can."""
    spares = []
    for selector, row in enumerate(rows):
        choices = [*old[selector : selector + 1], rows[stand_in(selector, len(rows))], rows[0]]
        columns = lcm(len(row), *map(len, choices))
        stretched = [_stretch(choice, columns) for choice in choices]
        spares.append(shortest_period(_apart(row * (columns // len(row)), stretched, fates)))
    return tuple(spares)


def _stretch(row: Slots, columns: int) -> list[int | None]:
    return list(row) * (columns // len(row))


def _rebalance(row: list[int | None], wanted: Group, home: Slots) -> Group:
    """Hands the slots of lost or overfull ports to those below their share."""
    lacking: Counter[int | None] = Counter(wanted * (len(row) // len(wanted)))
    lacking.subtract(row)

    def give(column: int, port: int | None) -> None:
        if lacking[row[column]] < 0 < lacking[port]:
            lacking[row[column]] += 1
            lacking[port] -= 1
            row[column] = port

    for column, port in enumerate(home):
        give(column, port)
    # Slots that are away from home anyway go before those that never moved.
    for column in sorted(range(len(row)), key=lambda column: row[column] == home[column]):
        if lacking[row[column]] < 0:
            give(column, max(wanted, key=lacking.__getitem__))
    return tuple(port for port in row if port is not None)


def _apart(
    other: Group, choices: Sequence[Slots], fates: Mapping[int, int], fixed: Slots | None = None
) -> Group:
    """In each column the first choice that avoids `other`, or else the least used such port."""
    used: Counter[int] = Counter()
    row = []
    for column, avoided in enumerate(other):
        port = fixed[column] if fixed else None
        if port is None:
            allowed = [own for own, fate in fates.items() if fate != fates[avoided]]
            port = next((own[column] for own in choices if own[column] in allowed), None)
            if port is None:
                port = min(allowed, key=used.__getitem__)
                used[port] += 1
        row.append(port)
    return tuple(row)
