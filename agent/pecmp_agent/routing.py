"""The next hops that a host's own routing, with its rules, allows a packet. No I/O."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from enum import Enum, auto
from itertools import product

from pecmp.packet import Address, Prefix
from pecmp_runtime.netlink import LOCAL_TABLE, KernelRoute, KernelRule

Hops = Mapping[int, Address | None]
"""Gateways by interface index."""


class Origin(Enum):
    OWN = auto()  # this host sends it, from its address in the fabric
    LOCAL = auto()  # this host sends it, from another address or through NAT
    FORWARDED = auto()


SENDERS = tuple(product(Origin, (False, True)))
"""All that a packet shows of what rules ask: its origin, and whether it has a firewall mark.

In the order of `sender_of` in nic.h.
"""

_Steps = tuple[tuple[KernelRule, bool], ...]  # each rule that may match, and whether it must


class HostRouting:
    """A packet may take only the next hops that every table has which may have routed it."""

    def __init__(
        self,
        routes: Iterable[KernelRoute],
        rules: Iterable[KernelRule],
        own: Sequence[Address],
        nics: Collection[int],
        stacked: Collection[int],
    ) -> None:
        """`own` has an address of each family. `stacked` are the NICs and what lies on them."""
        self._nics, self._stacked = nics, set(stacked)
        self._tables: dict[int, dict[Prefix, Hops]] = defaultdict(dict)
        for route in sorted(routes, key=lambda route: -route.metric):  # the best comes last
            self._tables[route.table][route.prefix] = route.hops
        self._local = self._tables.pop(LOCAL_TABLE, {})
        self._rules = list(rules)
        self._steps = {
            address.version: [self._steps_for(address, *sender) for sender in SENDERS]
            for address in own
        }

    def permitted(self) -> dict[Prefix, list[Hops]]:
        """For each of the `SENDERS`. The longest prefix counts."""
        used = {rule.table for rule in self._rules}
        tables = (table for number, table in self._tables.items() if number in used or None in used)
        prefixes = {rule.destination for rule in self._rules if rule.destination}.union(*tables)
        permitted: dict[Prefix, list[Hops]] = {}
        for version, by_sender in self._steps.items():
            kinds = list(dict.fromkeys(by_sender))  # on most hosts, just one
            order = list(map(kinds.index, by_sender))
            for prefix in (prefix for prefix in prefixes if prefix.version == version):
                hops = [self._follow(steps, prefix) for steps in kinds]
                permitted[prefix] = [hops[kind] for kind in order]
        return permitted

    def obstacle(self, prefix: Prefix) -> KernelRule | None:
        """A rule for some of the host's own packets that leaves all of them no choice of NIC."""
        steps = self._steps[prefix.version][SENDERS.index((Origin.OWN, False))]
        doubtful = [rule for rule, certain in steps if not certain]
        for count in range(len(doubtful) + 1):
            kept = tuple(step for step in steps if step[0] not in doubtful[count:])
            if len(self._follow(kept, prefix)) < 2:
                return doubtful[count - 1] if count else None
        return None

    def _steps_for(self, own: Address, origin: Origin, marked: bool) -> _Steps:
        steps, skipped_until = [], 0
        for rule in (rule for rule in self._rules if rule.version == own.version):
            matches = self._matches(rule, own, origin, marked)
            if matches is False:
                continue
            if rule.goto:
                skipped_until = max(skipped_until, rule.goto)
            elif rule.table is None or rule.table in self._tables:
                steps.append((rule, bool(matches) and rule.priority >= skipped_until))
        return tuple(steps)

    def _matches(self, rule: KernelRule, own: Address, origin: Origin, marked: bool) -> bool | None:
        """Whatever the destination. None if the packet does not show it."""
        tests: list[bool | None] = [None] * rule.asks_more
        if rule.needs_mark:
            tests.append(None if marked else False)
        if rule.needs_device:  # the socket is then bound to it, and left alone
            tests.append(False)
        if rule.forwarded is not None:
            is_forwarded = origin is Origin.FORWARDED
            tests.append(rule.forwarded == is_forwarded and (None if is_forwarded else True))
        if rule.source and origin is Origin.OWN:
            tests.append(own in rule.source)
        elif rule.source:
            is_ours = rule.source.num_addresses == 1 and rule.source in self._local
            tests.append(False if is_ours and origin is Origin.FORWARDED else None)
        matches = False if False in tests else None if None in tests else True
        if rule.inverted:
            return None if matches is None or rule.destination else not matches
        return matches

    def _follow(self, steps: _Steps, prefix: Prefix) -> Hops:
        """Routes that lead elsewhere do not count, since their packets never reach our NICs."""
        allowed: Hops | None = None
        for rule, certain in steps:
            if rule.destination and not rule.inverted and not _holds(rule.destination, prefix):
                continue
            for number in self._tables if rule.table is None else (rule.table,):
                length, hops = _longest_match(self._tables[number], prefix)
                if not hops or length <= rule.suppressed_length:
                    continue
                if not self._stacked.isdisjoint(hops):
                    usable = self._nics if allowed is None else allowed
                    allowed = {index: to for index, to in hops.items() if index in usable}
                if certain:
                    return allowed or {}
        return allowed or {}


def _holds(outer: Prefix, inner: Prefix) -> bool:
    return outer.prefixlen <= inner.prefixlen and inner.network_address in outer


def _longest_match(table: Mapping[Prefix, Hops], prefix: Prefix) -> tuple[int, Hops]:
    while prefix not in table and prefix.prefixlen:
        prefix = prefix.supernet()
    return prefix.prefixlen, table.get(prefix, {})
