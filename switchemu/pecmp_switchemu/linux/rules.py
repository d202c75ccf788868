"""Policy rules as values, and how to get from those installed to those wanted.

Those that forward all have one priority, the last before the main table's, so their order is that
in which they were added. A rule is moved back by adding it again: a deletion takes the first that
fits.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

FOREIGN = -1  # as a table, stands for somebody else's rule of our priority


class Rule(NamedTuple):
    bits: int
    priority: int
    table: int
    dscp: int = 0
    mark: int = 0
    port: str = ""  # by which the packet came

    @property
    def takes_all(self) -> bool:
        return not (self.dscp or self.mark or self.port)


def rule_changes(
    installed: Sequence[Rule], tiers: Sequence[Collection[Rule]]
) -> tuple[list[Rule], list[Rule]]:
    """What to add and then to delete, so that the tiers follow foreign rules and each other."""
    added: list[Rule] = []
    for bits in (32, 128):
        places = {rule: n for n, rule in enumerate(installed) if rule.bits == bits}
        last = max((n for rule, n in places.items() if rule.table == FOREIGN), default=-1)
        for tier in tiers:
            own = [rule for rule in dict.fromkeys(tier) if rule.bits == bits]
            misplaced = [rule for rule in own if places.get(rule, -1) <= last]
            last = len(installed) if misplaced else max(map(places.__getitem__, own), default=last)
            added += misplaced
    surplus = Counter(rule for rule in (*installed, *added) if rule.table != FOREIGN)
    surplus.subtract({rule for tier in tiers for rule in tier})
    # One that takes all goes first, or it would get the packets of those deleted ahead of it.
    return added, sorted(surplus.elements(), key=lambda rule: not rule.takes_all)
