"""Carries destinations from one version of a fabric to the next."""

from collections.abc import Callable
from functools import cache

from pecmp import spans
from pecmp.spans import Spans
from pecmp.topology import Topology


def renumbering(old: Topology, new: Topology) -> Callable[[Spans], Spans]:
    """Turns indexes into `old.destinations` into the new ones, leaving out those that are gone."""
    if old.destination_index == new.destination_index:
        return lambda destinations: destinations
    index = new.destination_index

    @cache
    def renumber(destinations: Spans) -> Spans:
        names = (old.destinations[own].name for own in spans.indexes(destinations))
        return spans.of(index[name] for name in names if name in index)

    return renumber
