"""Searches for a flow whose paths before and after a re-path share something avoidable.

A *move* is a pair of selectors, before and after a re-path. From a fork, two walkers go on, one
under each, until they reach the fork's merge point. If they meet sooner, the place where they meet
is a fault that the move does not escape.

Hash values are unknowns. A walker that must choose splits the search by the hash's residue, and
the residue is remembered for as long as a switch with the same hash lies ahead. All moves are
followed at once, as a bit mask.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import lcm

from pecmp.analysis.classes import HostClasses
from pecmp.analysis.findings import Fault
from pecmp.analysis.graph import RepathRows, Vertex, path_graphs
from pecmp.hashing import HashSpec
from pecmp.plan import Plan
from pecmp.table import Matrix

Residues = Mapping[HashSpec, tuple[int, int]]  # hash -> (modulus, remainder)
Walkers = tuple[Vertex, Vertex, int, Residues]  # the two walkers, the moves, what is known
Columns = list[dict[int, int]]  # by column: port -> the moves that take it


@dataclass(frozen=True)
class Overlap:
    """With these residues, both selectors of `move` cross `vertex`, or leave it by `port`."""

    move: tuple[int, int]
    residues: Residues
    vertex: Vertex
    port: int | None = None

    @property
    def fault(self) -> Fault:
        beyond = () if self.port is None else (self.vertex.next[self.port].name,)
        return Fault((self.vertex.name, *beyond))


def escapes_every_fault(plan: Plan) -> bool:
    """The verifier's escape check alone, for a plan whose rows are known to arrive."""
    rows = RepathRows(plan)
    search = EscapeSearch(rows)
    return not any(
        search.overlap_at_fork(fork) or search.overlap_beyond_fork(fork)
        for graph, sources in path_graphs(plan, rows, plan.once(HostClasses))
        for source in sources
        if plan.route(source, graph.destination)
        for fork in graph.new_forks(graph.add(source))
    )


class EscapeSearch:
    def __init__(self, rows: RepathRows) -> None:
        self._moves = rows.moves
        self._columns: dict[tuple[int, int], Columns] = {}
        self._forks: dict[int, dict[tuple[int, int], list[tuple[int, int]]]] = {}

    def overlap_at_fork(self, fork: Vertex) -> Overlap | None:
        """A move that keeps the very next hop: the least that an offset row must prevent."""
        for (a, b), cases in self._port_pairs(fork.matrix).items():
            if a == b or fork.next[a] is fork.next[b] is not fork.merge:
                column, moves = cases[0]
                known = {fork.hash: (self._period(fork.matrix), column)}
                if fork.next[a] is fork.merge:
                    return Overlap(self._first(moves), known, fork, a)
                return Overlap(self._first(moves), known, fork.next[a])
        return None

    def overlap_beyond_fork(self, fork: Vertex) -> Overlap | None:
        """A move whose two ways part at `fork` but meet again before its merge point."""
        assert fork.merge is not None
        before_merge, period = ~fork.merge.downstream, self._period(fork.matrix)
        pending: list[Walkers] = [
            (fork.next[a], fork.next[b], moves, {fork.hash: (period, column)})
            for (a, b), cases in self._port_pairs(fork.matrix).items()
            if fork.next[a].downstream & fork.next[b].downstream & before_merge
            for column, moves in cases
        ]
        followed: dict[object, int] = defaultdict(int)
        while pending:
            a, b, moves, known = pending.pop()
            if not a.downstream & b.downstream & before_merge:
                continue
            if a is b:
                return Overlap(self._first(moves), known, a)
            ahead = a.hashes | b.hashes
            state = a, b, frozenset(item for item in known.items() if item[0] in ahead)
            if moves := moves & ~followed[state]:
                followed[state] |= moves
                pending += self._advance(a, b, moves, known)
        return None

    def _advance(self, a: Vertex, b: Vertex, moves: int, known: Residues) -> Iterator[Walkers]:
        """Moves the walker that is further out, so that neither passes a meeting place alone."""
        side = int(b.height > a.height)
        mover, other = (b, a) if side else (a, b)
        for after, own, learnt in self._steps(mover, other, side, known):
            if moves & own:
                yield (a, after, moves & own, learnt) if side else (after, b, moves & own, learnt)

    def _steps(
        self, mover: Vertex, other: Vertex, side: int, known: Residues
    ) -> Iterator[tuple[Vertex, int, Residues]]:
        assert mover.merge is not None
        if not mover.downstream & ~mover.merge.downstream & other.downstream:
            yield mover.merge, -1, known  # whichever way it takes, it is alone until there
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
