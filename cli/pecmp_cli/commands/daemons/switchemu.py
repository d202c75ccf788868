"""`pecmp switchemu`."""

from enum import StrEnum
from functools import partial
from typing import Annotated

from pecmp_cli.commands.daemons.options import NodeOptions, ServiceOptions
from pecmp_cli.options import example, option, seconds


class Datapath(StrEnum):
    BPF = "bpf"
    SCAPY = "scapy"


@example("sudo pecmp switchemu --node tor1 --node leaf1 --netns '/run/netns/{node}'")
def switchemu(
    *,
    nodes: NodeOptions,
    datapath: Annotated[
        Datapath, option("--datapath", "bpf forwards in the kernel; scapy is the slow reference.")
    ] = Datapath.BPF,
    ecn_threshold: Annotated[
        str, option("--ecn-threshold TIME", "Mark ECN once a shaped port's queue is this long.")
    ] = "1ms",
    service: ServiceOptions,
) -> None:
    """Forward packets by the controller's tables, as one switch or many."""
    from pecmp_switchemu.daemon import SwitchOptions, serve

    threshold = seconds("--ecn-threshold", ecn_threshold)
    endpoint = service.endpoint(nodes.controller)
    options = SwitchOptions(endpoint, nodes.names, nodes.netns, datapath, threshold)
    service.run(partial(serve, options))
