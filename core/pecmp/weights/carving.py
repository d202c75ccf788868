"""Table carving, with which IGR and DMIR start."""

from collections.abc import Sequence
from fractions import Fraction

from pecmp.weights.model import Group


def carve(groups: Sequence[Group], table_size: int) -> list[int]:
    """Each group's slots: one for each port, and of the rest a part in proportion to its volume.

    Where a slot for each port is too much, a group is sure only of the ports that it must keep.
    """

    def spare(sizes: Sequence[int]) -> int:
        return table_size - sum(g.copies * size for g, size in zip(groups, sizes, strict=True))

    assured = [min(len(group.exact), group.max_size) for group in groups]
    if spare(assured) < 0:
        assured = [group.min_size for group in groups]
    per_volume = spare(assured) / sum((Fraction(group.volume) for group in groups), Fraction())
    return [
        min(size + per_volume * Fraction(group.volume) // group.copies, group.max_size)
        for group, size in zip(groups, assured, strict=True)
    ]
