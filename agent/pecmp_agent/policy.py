"""When one end of a connection changes row. `bpf/policy.h` is the same logic, for the kernel.

A sender moves when its timer expires. That alone leaves a broken ACK path broken, because pure
ACKs have no timer, so a receiver acts too:

    what arrives                      both directions share a path    unrelated paths
    data on a row new to the peer     follow it there                 stay
    data that it already has          join the peer, if it moves      move
    the same duplicate again          move: the peer has no agent     move

These rules keep the ends from chasing each other:

- A segment older than one already heard says nothing.
- A row that this end has itself just left is the peer's echo, not news.
- Neither a timeout for data sent on an earlier row nor a duplicate that was already on its way is
  evidence against the present row.
- On unrelated paths a timeout may be the fault of the peer's row. If the answer then shows that we
  were heard on the row we fled, and not on this one, we go back.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

NO_ROW = 0xFF
"""Stands for a marking that is no offset row: a hop row, or an application's own DSCP."""

_WORD = 0xFFFF_FFFF
_LATE_TICKS = 1 << 24  # a stamp that seems older than this comes from a clock that wrapped


@dataclass(frozen=True, slots=True)
class Choices:
    """What a connection may choose from. Both ends have the same."""

    successors: tuple[tuple[int, ...], ...]
    symmetric: bool
    hash: int


class Window(NamedTuple):
    """TCP's sequence numbers at this end."""

    snd_una: int
    snd_nxt: int
    rcv_nxt: int


class Segment(NamedTuple):
    row: int
    stamp: int  # the sender's clock
    seq: int
    length: int  # in sequence space, so 0 for a pure ACK
    ack: int = 0
    echo: int = 0  # the latest of our stamps that the sender had seen, or 0
    crossed: bool = False  # it was on its way when this end last changed row


class End(NamedTuple):
    row: int
    peer_row: int
    fled: int = NO_ROW  # the row before this one
    left: int = 0  # bit set: the rows left since the peer was last known to have come along
    peer_moves: bool = False  # so it has an agent
    heard: int = 0  # the newest stamp, or 0
    untried: int | None = None  # data before this number was sent on an earlier row
    duplicate: tuple[int, int] = (0, 0)  # the last duplicate, and the end of its window
    searching: bool = False  # it has moved, and no data has been acknowledged since
    since: int = 0  # while searching: our first stamp on this row, or 0
    fled_since: int = 0  # and on the row fled

    @classmethod
    def on(cls, row: int) -> "End":
        return cls(row, peer_row=row)


class Copy(Enum):
    NEW = auto()  # or a further duplicate of one round of retransmissions
    DUPLICATE = auto()
    REPEATED = auto()


def successor(end: End, choices: Choices) -> int:
    """The next row: if possible, one that also avoids the path of the row last fled."""
    rows = set(choices.successors[end.row])
    if not rows:
        return end.row
    safe = rows & set(choices.successors[end.fled]) if end.fled < len(choices.successors) else rows
    best = sorted(safe or rows - {end.fled} or rows)
    return best[choices.hash % len(best)]


def move(end: End, choices: Choices) -> End:
    """Leaves the row on this end's own initiative."""
    row = successor(end, choices)
    if row == end.row:
        return end
    end = end._replace(searching=True, since=0, fled_since=end.since)
    return end._replace(row=row, fled=end.row, left=end.left | 1 << end.row, untried=None)


def on_send(end: End, stamp: int) -> End:
    return end._replace(since=stamp) if end.searching and not end.since else end


def on_timeout(end: End, choices: Choices, window: Window) -> End:
    if end.untried is not None and _before(window.snd_una, end.untried):
        return end._replace(untried=None)
    return move(end, choices)


def on_segment(end: End, choices: Choices, window: Window, segment: Segment) -> End:
    if end.searching and _before(window.snd_una, segment.ack):
        overshot = _was_heard_on_fled_row(end, segment) and not choices.symmetric
        end = end._replace(searching=False, since=0, fled_since=0)
        if overshot and end.fled < len(choices.successors):
            end = end._replace(row=end.fled, fled=end.row)
            return _excuse(end, window._replace(snd_una=segment.ack))
    return _hear(end, choices, window, segment)


def _was_heard_on_fled_row(end: End, segment: Segment) -> bool:
    if not (end.fled_since and segment.echo) or _before(segment.echo, end.fled_since):
        return False
    return not end.since or _before(segment.echo, end.since)


def _hear(end: End, choices: Choices, window: Window, segment: Segment) -> End:
    news, together = segment.row != end.peer_row, segment.row == end.row
    # A pure ACK never calls: it may answer data that we sent on any earlier row.
    if _is_late(end, segment) or (news and not together and not segment.length):
        return end
    still_untried = end.untried is not None and _before(window.snd_una, end.untried)
    end = end._replace(
        heard=segment.stamp,
        peer_row=segment.row,
        peer_moves=end.peer_moves or news,
        left=0 if news and together else end.left,
        untried=end.untried if still_untried else None,
    )
    if not segment.length:
        return end

    end, copy = _classify(end, window, segment)
    unheard = copy is not Copy.NEW
    if choices.symmetric and segment.row != NO_ROW:
        echo = end.left >> segment.row & 1
        called = news and not echo if copy is Copy.NEW else end.peer_moves
        if called and not together:
            return _excuse(end._replace(row=segment.row, fled=end.row, left=0), window)
        unheard = copy is Copy.REPEATED and not news
    moved = move(end, choices) if unheard and not segment.crossed else end
    return _excuse(moved, window) if moved.row != end.row else end


def _is_late(end: End, segment: Segment) -> bool:
    # The clock is coarse. Within one tick, the row just fled is the older one.
    if segment.stamp == end.heard:
        return segment.row == end.fled != end.peer_row
    return end.heard != 0 and (end.heard - segment.stamp) & _WORD < _LATE_TICKS


def _classify(end: End, window: Window, segment: Segment) -> tuple[End, Copy]:
    if _before(window.rcv_nxt, segment.seq + segment.length):
        return end, Copy.NEW
    last, stop = end.duplicate
    if segment.seq == last != stop:
        return end, Copy.REPEATED
    if _before(last, segment.seq) and _before(segment.seq, stop):
        return end._replace(duplicate=(segment.seq, stop)), Copy.NEW
    return end._replace(duplicate=(segment.seq, window.rcv_nxt)), Copy.DUPLICATE


def _excuse(end: End, window: Window) -> End:
    return end._replace(untried=window.snd_nxt if window.snd_una != window.snd_nxt else None)


def _before(one: int, other: int) -> bool:
    """Order on a 32-bit circle, as TCP has it."""
    return (one - other) & 0x8000_0000 != 0
