"""`pecmp switchemu`."""

from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

from pecmp.errors import InputError
from pecmp.wording import listing
from pecmp_cli.commands.daemons.options import NodeOptions, ServiceOptions
from pecmp_cli.options import example, option, seconds
from pecmp_cli.output import print_note


class Datapath(StrEnum):
    BPF = "bpf"
    LINUX = "linux"
    SCAPY = "scapy"


@example("sudo pecmp switchemu --node tor1 --node leaf1 --netns '/run/netns/{node}'")
def switchemu(
    *,
    nodes: NodeOptions,
    datapath: Annotated[
        Datapath,
        option(
            "--datapath",
            "bpf forwards by a tc program, and linux by the kernel's own routing, also beside BGP; "
            "scapy is the slow reference.",
        ),
    ] = Datapath.BPF,
    routing: Annotated[
        Literal["auto", "follow", "own"],
        option(
            "--routing",
            "linux: follow the main table and steer only marked packets, or own all forwarding. "
            "auto follows once it has seen a routing daemon's route.",
        ),
    ] = "auto",
    state_dir: Annotated[
        Path, option("--state-dir FOLDER", "linux: where the tables are kept for the next daemon.")
    ] = Path("/run/pecmp-switchemu"),
    ecn_threshold: Annotated[
        str, option("--ecn-threshold TIME", "Mark ECN once a shaped port's queue is this long.")
    ] = "1ms",
    remove: Annotated[
        bool, option("--detach", "Remove what a stopped daemon has left in the kernel, and exit.")
    ] = False,
    service: ServiceOptions,
) -> None:
    """Forward packets by the controller's tables, as one switch or many."""
    import asyncio

    from pecmp_switchemu.daemon import SwitchOptions, detach, serve
    from pecmp_switchemu.datapath import LinuxOptions, Routing

    if routing == "follow" and datapath is not Datapath.LINUX and not remove:
        cause = f"the {datapath} datapath does not follow the main table"
        raise InputError.of(cause, "add --datapath linux")
    threshold = seconds("--ecn-threshold", ecn_threshold)
    endpoint = service.endpoint(nodes.controller)
    linux = LinuxOptions(Routing(routing), state_dir)
    options = SwitchOptions(endpoint, nodes.names, nodes.netns, datapath, threshold, linux)
    if remove:
        asyncio.run(detach(options))
        print_note(f"detached {listing(options.nodes)}")
    else:
        service.run(partial(serve, options))
