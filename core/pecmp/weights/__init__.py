"""Weighted multipath: where weights come from, and how they are fitted into a switch's table.

`capacity` and `explicit` give weights. `reduce` fits them, by `optimal`, `wcmp`, `igr` or `dmir`.
"""

from pecmp.weights.model import Algorithm, Reduction, TableTooSmallError, oversubscription
from pecmp.weights.reduce import reduce_groups

__all__ = ["Algorithm", "Reduction", "TableTooSmallError", "oversubscription", "reduce_groups"]
