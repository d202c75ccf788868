"""Which hosts can reach each other. Hosts do not forward, so only switches join a path."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

from pecmp.builder import LinkSpec, NodeSpec


def islands(nodes: Mapping[str, NodeSpec], links: Sequence[LinkSpec]) -> dict[str, str]:
    """Maps each switch to one that stands for all the switches it can reach."""
    parent = {name: name for name, node in nodes.items() if not node.is_host}

    def root(name: str) -> str:
        while parent[name] != name:
            parent[name] = parent[parent[name]]
            name = parent[name]
        return name

    for link in links:
        if link.a in parent and link.b in parent:
            parent[root(link.a)] = root(link.b)
    return {name: root(name) for name in parent}


def cut_off_hosts(
    nodes: Mapping[str, NodeSpec], links: Sequence[LinkSpec], island_of: Mapping[str, str]
) -> Iterator[tuple[str, str | None]]:
    """Each host to blame, with a host that it cannot reach, or None if it has no link at all."""
    touched: dict[str, set[str]] = {name: set() for name, node in nodes.items() if node.is_host}
    for link in links:
        for host, switch in ((link.a, link.b), (link.b, link.a)):
            if host in touched:
                touched[host].add(island_of[switch])
    alike: dict[frozenset[str], list[str]] = defaultdict(list)
    for host, own in touched.items():
        alike[frozenset(own)].append(host)
    yield from ((host, None) for host in alike.pop(frozenset(), ()))

    # The majority is taken to be right, so that one missing link gives one error.
    sound: list[frozenset[str]] = []
    sound_on: Counter[str] = Counter()
    for reach in sorted(alike, key=lambda reach: -len(alike[reach])):
        meets_all = any(sound_on[island] == len(sound) for island in reach)
        if not meets_all and (apart := next(filter(reach.isdisjoint, sound), None)):
            yield from ((host, alike[apart][0]) for host in alike[reach])
        else:
            sound.append(reach)
            sound_on.update(reach)
