"""Searches for a flow whose paths before and after a re-path share something avoidable.

From a stop, two walkers go on, one under each selector of a move, until they reach the stop's
gate. If they meet sooner, the place where they meet is a fault that the move does not escape.

Hash values are unknowns. A walker that must choose splits the search by the hash's residue, and
the residue is remembered for as long as a switch with the same hash lies ahead. All moves are
followed at once, as a bit mask.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import lcm

from pecmp.analysis.classes import HostClasses
from pecmp.analysis.graph import Stop, Toward
from pecmp.analysis.rows import OffsetRows
from pecmp.hashing import HashSpec
from pecmp.plan import Plan
from pecmp.table import Matrix

Residues = Mapping[HashSpec, tuple[int, int]]  # hash -> (modulus, remainder)
Walkers = tuple[Stop, Stop, int, Residues]  # the two walkers, the moves, what is known
Columns = list[dict[int, int]]  # by column: port -> the moves that take it


@dataclass(frozen=True)
class Gap:
    """With these residues, both selectors of `move` cross `stop`, or leave it by `port`."""

    move: tuple[int, int]
    residues: Residues
    stop: Stop
    port: int | None = None


def escapes_every_fault(plan: Plan) -> bool:
    """The verifier's escape check alone, for a plan whose rows are known to arrive."""
    rows, classes = OffsetRows(plan), HostClasses(plan)
    search = EscapeSearch(rows)
    for destination in (own.hosts[0] for own in classes.classes):
        graph = Toward(plan, rows, destination)
        sources = (s for s in classes.sources(destination) if plan.route(s, destination))
        forks = {fork for source in sources for fork in graph.add(source).gates() if fork.branches}
        if any(search.gap_at_fork(fork) or search.gap_beyond_fork(fork) for fork in forks):
            return False
    return True


class EscapeSearch:
    def __init__(self, rows: OffsetRows) -> None:
        self._moves = rows.moves
        self._columns: dict[tuple[int, int], Columns] = {}
        self._forks: dict[int, dict[tuple[int, int], list[tuple[int, int]]]] = {}

    def gap_at_fork(self, fork: Stop) -> Gap | None:
        """A move that keeps the very next hop: the least that an offset row must prevent."""
        for (a, b), cases in self._port_pairs(fork.matrix).items():
            if a == b or fork.next[a] is fork.next[b] is not fork.gate:
                column, moves = cases[0]
                known = {fork.hash: (self._period(fork.matrix), column)}
                if fork.next[a] is fork.gate:
                    return Gap(self._first(moves), known, fork, a)
                return Gap(self._first(moves), known, fork.next[a])
        return None

    def gap_beyond_fork(self, fork: Stop) -> Gap | None:
        """A move whose two ways part at `fork` but meet again before its gate."""
        assert fork.gate is not None
        before_gate, period = ~fork.gate.downstream, self._period(fork.matrix)
        pending: list[Walkers] = [
            (fork.next[a], fork.next[b], moves, {fork.hash: (period, column)})
            for (a, b), cases in self._port_pairs(fork.matrix).items()
            if fork.next[a].downstream & fork.next[b].downstream & before_gate
            for column, moves in cases
        ]
        followed: dict[object, int] = defaultdict(int)
        while pending:
            a, b, moves, known = pending.pop()
            if not a.downstream & b.downstream & before_gate:
                continue
            if a is b:
                return Gap(self._first(moves), known, a)
            ahead = a.hashes | b.hashes
            state = a, b, frozenset(item for item in known.items() if item[0] in ahead)
            if moves := moves & ~followed[state]:
                followed[state] |= moves
                pending += self._advance(a, b, moves, known)
        return None

    def _advance(self, a: Stop, b: Stop, moves: int, known: Residues) -> Iterator[Walkers]:
        """Moves the walker that is further out, so that neither passes a meeting place alone."""
        side = int(b.height > a.height)
        mover, other = (b, a) if side else (a, b)
        for after, own, learnt in self._steps(mover, other, side, known):
            if moves & own:
                yield (a, after, moves & own, learnt) if side else (after, b, moves & own, learnt)

    def _steps(
        self, mover: Stop, other: Stop, side: int, known: Residues
    ) -> Iterator[tuple[Stop, int, Residues]]:
        assert mover.gate is not None
        if not mover.downstream & ~mover.gate.downstream & other.downstream:
            yield mover.gate, -1, known  # whichever way it takes, it is alone until its gate
            return
        columns = self._columns_of(mover.matrix, side)
        modulus, remainder = known.get(mover.hash, (1, 0))
        finer = lcm(modulus, len(columns))
        for value in range(remainder, finer, modulus):
            learnt = {**known, mover.hash: (finer, value)}
            for port, moves in columns[value % len(columns)].items():
                yield mover.next[port], moves, learnt

    def _port_pairs(self, matrix: Matrix) -> dict[tuple[int, int], list[tuple[int, int]]]:
        """For the ports before and after a move: the columns and moves that give them."""
        if id(matrix) not in self._forks:
            pairs = self._forks[id(matrix)] = defaultdict(list)
            sides = zip(self._columns_of(matrix, 0), self._columns_of(matrix, 1), strict=True)
            for column, (before, after) in enumerate(sides):
                for a, leaving in before.items():
                    for b, arriving in after.items():
                        if leaving & arriving:
                            pairs[a, b].append((column, leaving & arriving))
        return self._forks[id(matrix)]

    def _columns_of(self, matrix: Matrix, side: int) -> Columns:
        if (id(matrix), side) not in self._columns:
            by_row: dict[int, int] = defaultdict(int)
            for bit, move in enumerate(self._moves):
                by_row[matrix.row_index(move[side])] |= 1 << bit
            period = lcm(*(len(matrix.row(selector)) for move in self._moves for selector in move))
            columns: Columns = [defaultdict(int) for _ in range(period)]
            for index, moves in by_row.items():
                row = matrix.rows[index]
                for column in range(period):
                    columns[column][row[column % len(row)]] |= moves
            self._columns[id(matrix), side] = columns
        return self._columns[id(matrix), side]

    def _period(self, matrix: Matrix) -> int:
        return len(self._columns_of(matrix, 0))

    def _first(self, moves: int) -> tuple[int, int]:
        return self._moves[(moves & -moves).bit_length() - 1]
