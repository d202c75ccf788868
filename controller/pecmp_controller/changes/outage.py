"""Fits a version to a fabric in which switches are silent and racks are cut off. No I/O.

A silent switch may be off, or may still forward by the tables that it has. If the new version
allows all that those do, the switch stays in service, *frozen*. If not, the version drains it.
Where that would cut hosts off, it stays frozen after all, provided that nothing loops or is lost.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

from pecmp.errors import CompileError, PecmpError
from pecmp.kinds import kind_of
from pecmp.plan import Plan
from pecmp.topology import Topology
from pecmp_controller.changes.frozen import FrozenCheck
from pecmp_controller.coordination.wiring import replacements
from pecmp_controller.drains import (
    LinkKey,
    cut_off,
    link_name,
    name_some,
    set_nodes_drained,
    switch_part,
)
from pecmp_controller.versions import HeldTables, Version

_START_IT = "start its daemon"


@dataclass(frozen=True)
class Outage:
    running: Version
    silent: HeldTables = field(default_factory=dict)
    no_carrier: frozenset[LinkKey] = frozenset()

    def compile_around(
        self, topology: Topology, compile_one: Callable[[Topology], Plan]
    ) -> tuple[Plan, frozenset[str]]:
        """The plan, and the nodes that it drains beyond those that `topology` does."""

        def attempt(switches: frozenset[str]) -> tuple[Plan, frozenset[str]]:
            without = set_nodes_drained(topology, switches, True)
            hosts = self._lost_anyway(without)
            return compile_one(set_nodes_drained(without, hosts, True)), switches | hosts

        unknown = (switch for switch, tables in self.silent.items() if not tables)
        switches = self._dispensable(topology, unknown)
        plan, bypassed = attempt(switches)
        while more := self.to_drain(plan):
            switches |= more
            try:
                plan, bypassed = attempt(switches)
            except CompileError:
                break  # `freeze` judges the plan without these drains
        return plan, bypassed

    def to_drain(self, plan: Plan) -> frozenset[str]:
        """The silent switches whose tables do not fit the plan, and that it can do without."""
        silent = self._in_service(plan.topology, self.silent)
        if not silent or not kind_of(plan).hop_by_hop:
            return frozenset()
        check = FrozenCheck(self.running.plan, plan, self.silent)
        return self._dispensable(plan.topology, silent, check.astray)

    def refuse_stranding(self, topology: Topology) -> None:
        """The verifier takes every link in service for a way, even one that has no carrier."""
        if not self.no_carrier:
            return
        staying = {host.name for host in topology.hosts if not host.drained}
        served = (staying & self.running.hosts) - self.running.bypassed - self._without_carrier
        if lost := served & cut_off(topology, self.no_carrier, served):
            outside = cut_off(topology, self.no_carrier, {min(lost)})
            ways_out = (
                port.link
                for switch in topology.switches
                for port in topology.ports[switch.name]
                if (switch.name in outside) != (port.peer in outside)
                and (port.peer in served or port.peer not in staying)
            )
            dead = name_some({link_name(link) for link in ways_out if topology.in_service(link)})
            raise PecmpError(
                f"the change would cut off {name_some(lost)}, since there is no carrier on {dead}",
                remedy="repair that first, or undrain another way",
            )

    def freeze(self, version: Version) -> Version:
        """The version with its silent switches frozen. Raises PecmpError if that is not safe."""
        frozen = {name: own for name, own in self.silent.items() if name in version.in_service}
        if not frozen:
            return version
        forwarding = frozen.keys() - self._unplugged
        silence = f"no answer from {name_some(frozen)}"
        if not kind_of(version.plan).hop_by_hop:
            raise PecmpError(f"{silence}, and a rotor network needs every switch", remedy=_START_IT)
        if 2 * len(forwarding) > len(version.in_service):
            remedy = "check the controller's own network, and start their daemons"
            raise PecmpError(f"{silence}, which is most of the switches", remedy=remedy)
        if unknown := [switch for switch in forwarding if not frozen[switch]]:
            cause = f"no answer from {name_some(unknown)}, which running hosts would depend on"
            raise PecmpError(cause, remedy=f"{_START_IT}, or check its name in the fabric file")
        for switch in sorted(forwarding):  # it would take a mistyped port when it wakes
            for former, port in replacements(self.running.intent, version.intent, switch):
                raise PecmpError(
                    f"no answer from {switch}, which must confirm that it can reach {port.peer} "
                    f"by {port.name!r} instead of {former!r}",
                    remedy=_start_or_drain(switch),
                )
        check = FrozenCheck(self.running.plan, version.plan, self.silent)
        if harm := check.harm(forwarding, version.waves):
            raise PecmpError(
                f"no answer from {harm[0]}, whose present tables could lose packets to {harm[1]}",
                remedy=_start_or_drain(harm[0]),
            )
        return replace(version, frozen=frozen)

    @cached_property
    def _unplugged(self) -> frozenset[str]:
        """What no packet can reach, by the word of the switches around it."""
        if not self.no_carrier:
            return frozenset()
        return self._without_carrier - cut_off(self.running.intent)

    @cached_property
    def _without_carrier(self) -> frozenset[str]:
        return cut_off(self.running.intent, self.no_carrier)

    def _lost_anyway(self, topology: Topology) -> frozenset[str]:
        """The hosts that drains cut off, but that only silent or dead parts would serve."""
        if not (topology.has_drains and (self.silent or self.no_carrier or self.running.bypassed)):
            return frozenset()
        hosts = cut_off(topology) & {host.name for host in topology.hosts if not host.drained}
        if not hosts:
            return hosts
        broken = self.no_carrier.union(map(switch_part, self.silent))
        dark = cut_off(self.running.plan.topology, broken) | self.running.bypassed
        # A new host is lost anyway only for want of a silent switch, not by the file's own drains.
        new = {h for h in hosts - self.running.hosts if self._has_silent_switch(topology, h)}
        return hosts & (dark | new)

    def _has_silent_switch(self, topology: Topology, host: str) -> bool:
        return any(port.peer in self.silent for port in topology.ports[host])

    def _dispensable(
        self,
        topology: Topology,
        switches: Iterable[str],
        is_unfit: Callable[[str], object] = lambda _: True,
    ) -> frozenset[str]:
        """As many as can be drained together without cutting off anything that is served now."""
        if not kind_of(topology).hop_by_hop:
            return frozenset()
        served = self.running.plan.topology.destination_index.keys() - self.running.bypassed
        served &= topology.destination_index.keys()

        def is_only_way(switch: str) -> bool:
            peers = (port.peer for port in topology.ports[switch] if port.peer in served)
            return any({port.peer for port in topology.ports[p]} == {switch} for p in peers)

        unfit = [
            s for s in self._in_service(topology, switches) if not is_only_way(s) and is_unfit(s)
        ]
        if not unfit:
            return frozenset()
        served -= cut_off(topology)
        if served.isdisjoint(cut_off(topology, set(map(switch_part, unfit)))):
            return frozenset(unfit)
        chosen: list[str] = []
        for switch in unfit:
            if served.isdisjoint(cut_off(topology, set(map(switch_part, (*chosen, switch))))):
                chosen.append(switch)
        return frozenset(chosen)

    @staticmethod
    def _in_service(topology: Topology, switches: Iterable[str]) -> list[str]:
        return sorted(
            switch
            for switch in switches
            if any(topology.in_service(port.link) for port in topology.ports.get(switch, ()))
        )


def _start_or_drain(switch: str) -> str:
    return f"{_START_IT}; or, if it is off, `pecmp drain {switch}` first"


def notes_on(version: Version) -> list[str]:
    """What an operator should know of a version that did without something."""
    switches, hosts = version.bypassed - version.hosts, version.bypassed & version.hosts
    notes = []
    if switches:
        notes.append(f"silent, and so drained until back: {name_some(switches)}")
    if hosts:
        notes.append(f"cut off: {name_some(hosts)}")
    if stale := [s for s, own in version.frozen.items() if own != (version.tables[s],)]:
        risk = " that may use what is drained" if version.plan.topology.has_drains else ""
        notes.append(f"silent, and left with older tables{risk}: {name_some(stale)}")
    return notes
