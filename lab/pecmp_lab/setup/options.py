"""How a lab is to run its fabric."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from pecmp.errors import InputError
from pecmp.rotor import check_emulable
from pecmp.topology import Topology
from pecmp_lab.setup.ports import longest_delay

EMULATED = ("bpf", "linux", "scapy")
DATAPATHS = (*EMULATED, "kernel", "none")
ROUTED = ("linux", "kernel")  # those that work beside a routing protocol


@dataclass(frozen=True, kw_only=True)
class LabOptions:
    # `kernel` is Linux's own multipath routing; `none` only lays the cables. Neither has daemons.
    datapath: str | None = None  # by default bpf; linux with routing, scapy for a rotor fabric
    # Every host, no host, or the hosts named.
    agent: bool | Sequence[str] = True
    min_rto: float | None = None  # seconds; by default 5 ms, and more for long or rotor links
    # Whether a broker carries the agents' events; by default, only for `policy.auto_drain`.
    events: bool | None = None
    # Added to the command line of a daemon, by its name or its kind.
    arguments: Mapping[str, Sequence[str]] = field(default_factory=dict)
    # Nodes whose daemon runs in a process of its own.
    separate: Sequence[str] = ()
    # Set on every host, as in {"net.ipv4.tcp_congestion_control": "cubic"}.
    sysctls: Mapping[str, str | int] = field(default_factory=dict)
    # The address of a controller that runs this fabric already; the lab then starts none.
    controller: str | None = None
    # For that controller: a folder with certificates for the nodes and an operator or viewer.
    tls: Path | None = None
    # `bgp` runs FRR on every switch, and leaves the main routing table to it.
    routing: str | None = None

    def settled(self, topology: Topology) -> Self:
        """These options, checked, with the defaults that depend on the fabric filled in."""
        rotor = topology.rotor is not None
        datapath, min_rto = ("scapy", 0.2) if rotor else ("bpf", 0.005)
        datapath = ROUTED[0] if self.routing else datapath
        # A SYN times out after ten of these, which is to be two round trips at least.
        min_rto = min(max(min_rto, round(4 * longest_delay(topology) / 10, 3)), 0.2)
        min_rto = min_rto if self.min_rto is None else self.min_rto
        options = replace(self, datapath=self.datapath or datapath, min_rto=min_rto)
        if self.events is None:
            options = replace(options, events=topology.policy.auto_drain)
        if rotor and options.datapath in ("bpf", "linux", "kernel"):
            cause = f"the {options.datapath} datapath cannot hold packets until their slice"
            raise InputError.of(cause, "use --datapath scapy")
        if topology.rotor and options.datapath == "scapy":
            check_emulable(topology.rotor.optics)
        options._check(topology)
        options._check_routing()
        return options

    def protected_hosts(self, topology: Topology) -> list[str]:
        if self.datapath not in EMULATED:
            return []
        if isinstance(self.agent, bool):
            return [host.name for host in topology.hosts if self.agent]
        return list(self.agent)

    def _check_routing(self) -> None:
        if self.routing not in (None, "bgp"):
            raise InputError.of(f"a lab cannot route by {self.routing!r}", "choose bgp")
        if self.routing and self.datapath not in ROUTED:
            cause = f"the {self.datapath} datapath does not follow BGP"
            raise InputError.of(cause, f"use --datapath {' or '.join(ROUTED)}")

    def _check(self, topology: Topology) -> None:
        if self.datapath not in DATAPATHS:
            remedy = f"choose {', '.join(DATAPATHS)}"
            raise InputError.of(f"there is no datapath {self.datapath!r}", remedy)
        if not 0 < (self.min_rto or 0) <= 0.2:
            raise InputError.of(f"the minimum RTO cannot be {self.min_rto} s", "give up to 200ms")
        if self.tls and not self.controller:
            raise InputError.of("the lab's own controller needs no --tls", "add --controller")
        if self.controller and self.datapath not in EMULATED:
            cause = f"the {self.datapath} datapath has no daemons"
            raise InputError.of(cause, "leave --controller out")
        for name in self.separate:
            topology.node(name)
        for name in self.protected_hosts(topology):
            if not topology.node(name).is_host:
                raise InputError.of(f"{name} is a switch", "name only hosts as agents")
        for key in self.sysctls:
            if not key.startswith("net."):
                cause = f"sysctl {key} would change the whole machine"
                raise InputError.of(cause, "set only those under net.")
