"""When one end of a TCP connection changes row. `policy.h` is the same logic, for the kernel.

Each end marks all that it sends with a *row*, which picks the path through the fabric. A row's
*successors* are the rows whose paths avoid its own. An end sees only its own timer and the segments
that arrive, each marked with the peer's row.

A sender whose retransmission timer expires *moves* to a successor (`on_timeout`). That mends the
data's path, but not the ACKs', because pure ACKs have no timer. So a receiver acts too
(`on_segment`). Where one row means one path in both directions, it *follows*: it takes the peer's
row, which has just been shown to work. Elsewhere, duplicate data tells it that its ACKs are lost.

    what arrives                    both directions share a path        unrelated paths
    new data; the peer has moved    follow                              stay
    data that we already have       follow, if the peer has an agent    move
    the same duplicate again        likewise, or else move              move

These rules keep the ends from chasing each other:

- A segment with an older timestamp than one already seen was reordered, and is ignored.
- A peer that turns up on a row which we have abandoned is lagging behind us, and is not followed.
- The first timeout of data sent on an earlier row does not count against the present row. Nor
  does a duplicate that was already on its way when we moved.
- On unrelated paths a timeout may be the fault of the peer's row. If the next ACK echoes a
  timestamp from our previous row, that row worked and this one may not, so we go back.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

NO_ROW = 0xFF
"""Stands for a marking that is no offset row: a hop row, or an application's own DSCP."""

_WORD = 0xFFFF_FFFF
_REORDER_TICKS = 1 << 24  # a timestamp that seems older than this comes from a clock that wrapped


class End(NamedTuple):
    """What one end remembers. A timestamp of 0 is unknown."""

    row: int
    peer_row: int
    previous_row: int = NO_ROW
    abandoned_rows: int = 0  # bit set: those moved from since the peer last joined us, or we it
    peer_has_agent: bool = False  # it has changed row before
    peer_tsval: int = 0  # the newest
    old_data_until: int | None = None  # data before this number was sent on an earlier row
    duplicate_seq: int = 0  # of the last duplicate
    duplicates_until: int = 0  # where the round of retransmissions that it belongs to must end
    awaiting_ack: bool = False  # we have moved, and no data has been acknowledged since
    first_tsval: int = 0  # meanwhile: our first timestamp on this row
    previous_first_tsval: int = 0  # and on the previous row

    @classmethod
    def on(cls, row: int) -> "End":
        return cls(row, peer_row=row)


@dataclass(frozen=True, slots=True)
class Choices:
    """What a connection may choose from. Both ends have the same."""

    successors: tuple[tuple[int, ...], ...]  # by row
    symmetric: bool  # both directions share a path
    hash: int  # picks among successors


class Window(NamedTuple):
    """TCP's sequence numbers at this end."""

    snd_una: int
    snd_nxt: int
    rcv_nxt: int


class Segment(NamedTuple):
    """One that arrives."""

    row: int
    tsval: int  # TCP's timestamp: the peer's clock
    seq: int
    length: int  # in sequence space, so 0 for a pure ACK
    ack: int = 0
    tsecr: int = 0  # the echo of our latest timestamp that the peer had seen, or 0
    predates_move: bool = False  # it was on its way when this end last changed row


class Data(Enum):
    NEW = auto()  # or a further duplicate of one round of retransmissions
    DUPLICATE = auto()
    REPEATED = auto()  # the same duplicate again


def _before(one: int, other: int) -> bool:
    """Order on a 32-bit circle, as TCP has it."""
    return (one - other) & 0x8000_0000 != 0


def successor(end: End, choices: Choices) -> int:
    """The next row: if possible, one that also avoids the previous row's path."""
    rows = best = set(choices.successors[end.row])
    if not rows:
        return end.row
    if end.previous_row < len(choices.successors):
        best = rows & set(choices.successors[end.previous_row])
    candidates = sorted(best or rows - {end.previous_row} or rows)
    return candidates[choices.hash % len(candidates)]


def move(end: End, choices: Choices) -> End:
    """Leaves the row on this end's own initiative."""
    row = successor(end, choices)
    if row == end.row:
        return end
    end = end._replace(abandoned_rows=end.abandoned_rows | 1 << end.row)
    end = end._replace(previous_row=end.row, row=row, old_data_until=None)
    return end._replace(awaiting_ack=True, previous_first_tsval=end.first_tsval, first_tsval=0)


def on_send(end: End, tsval: int) -> End:
    return end._replace(first_tsval=tsval) if end.awaiting_ack and not end.first_tsval else end


def on_timeout(end: End, choices: Choices, window: Window) -> End:
    if end.old_data_until is not None and _before(window.snd_una, end.old_data_until):
        return end._replace(old_data_until=None)
    return move(end, choices)


def _is_reordered(end: End, segment: Segment) -> bool:
    # The clock is coarse. Within one tick, a segment on our previous row is the older one.
    if segment.tsval == end.peer_tsval:
        return segment.row == end.previous_row != end.peer_row
    return end.peer_tsval != 0 and (end.peer_tsval - segment.tsval) & _WORD < _REORDER_TICKS


def _classify(end: End, window: Window, segment: Segment) -> tuple[End, Data]:
    last, until, seq = end.duplicate_seq, end.duplicates_until, segment.seq
    if _before(window.rcv_nxt, seq + segment.length):
        return end, Data.NEW
    if seq == last != until:
        return end, Data.REPEATED
    if _before(last, seq) and _before(seq, until):
        return end._replace(duplicate_seq=seq), Data.NEW
    return end._replace(duplicate_seq=seq, duplicates_until=window.rcv_nxt), Data.DUPLICATE


def _note_old_data(end: End, window: Window) -> End:
    """After a change of row: what is in flight may time out once without causing another."""
    return end._replace(old_data_until=window.snd_nxt if window.snd_una != window.snd_nxt else None)


def _follow_or_move(end: End, choices: Choices, window: Window, segment: Segment) -> End:
    peer_moved, same_row = segment.row != end.peer_row, segment.row == end.row
    # A pure ACK is never followed: it may answer data that we sent on any earlier row.
    if _is_reordered(end, segment) or (peer_moved and not same_row and not segment.length):
        return end
    has_old_data = end.old_data_until is not None and _before(window.snd_una, end.old_data_until)
    end = end._replace(
        peer_tsval=segment.tsval,
        peer_row=segment.row,
        peer_has_agent=end.peer_has_agent or peer_moved,
        abandoned_rows=0 if peer_moved and same_row else end.abandoned_rows,
        old_data_until=end.old_data_until if has_old_data else None,
    )
    if not segment.length:
        return end

    end, data = _classify(end, window, segment)
    acks_lost = data is not Data.NEW
    if choices.symmetric and segment.row != NO_ROW:
        peer_lags = end.abandoned_rows >> segment.row & 1
        follow = peer_moved and not peer_lags if data is Data.NEW else end.peer_has_agent
        if follow and not same_row:
            end = end._replace(previous_row=end.row, row=segment.row, abandoned_rows=0)
            return _note_old_data(end, window)
        acks_lost = data is Data.REPEATED and not peer_moved
    moved = move(end, choices) if acks_lost and not segment.predates_move else end
    return _note_old_data(moved, window) if moved.row != end.row else end


def _echoes_previous_row(end: End, segment: Segment) -> bool:
    start, tsecr = end.previous_first_tsval, segment.tsecr
    if not start or not tsecr or _before(tsecr, start):
        return False
    return not end.first_tsval or _before(tsecr, end.first_tsval)


def on_segment(end: End, choices: Choices, window: Window, segment: Segment) -> End:
    if end.awaiting_ack and _before(window.snd_una, segment.ack):
        go_back = _echoes_previous_row(end, segment) and not choices.symmetric
        end = end._replace(awaiting_ack=False, first_tsval=0, previous_first_tsval=0)
        if go_back and end.previous_row < len(choices.successors):
            end = end._replace(row=end.previous_row, previous_row=end.row)
            return _note_old_data(end, window._replace(snd_una=segment.ack))
    return _follow_or_move(end, choices, window, segment)
