"""`pecmp lab up`, `inspect`, `exec`, `down` and `list`."""

import os
import shlex
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from pecmp.errors import InputError
from pecmp_cli.inputs import load_topology
from pecmp_cli.interrupts import run_interruptibly
from pecmp_cli.options import (
    FabricFile,
    Json,
    LabName,
    NodeName,
    RoleOptions,
    Texts,
    argument,
    example,
    option,
    seconds,
)
from pecmp_cli.output import print_json, print_note, print_table

if TYPE_CHECKING:
    from pecmp_lab.lab import Lab


class Datapath(StrEnum):
    BPF = "bpf"
    LINUX = "linux"
    SCAPY = "scapy"
    KERNEL = "kernel"


class Routing(StrEnum):
    BGP = "bgp"


class OnOff(StrEnum):
    ON = "on"
    OFF = "off"


@example("sudo pecmp lab up examples/fabrics/leaf-spine.yaml")
def up(
    file: FabricFile,
    roles: RoleOptions,
    lab: Annotated[str | None, option("--lab NAME", "Its name; by default, the fabric's.")] = None,
    datapath: Annotated[
        Datapath | None,
        option(
            "--datapath",
            "How switches forward. By default bpf; linux with --routing, scapy in a rotor network. "
            "kernel is Linux's own multipath routing, with no daemons.",
        ),
    ] = None,
    routing: Annotated[
        Routing | None, option("--routing", "Run FRR on every switch: unnumbered eBGP, with BFD.")
    ] = None,
    agent: Annotated[OnOff, option("--agent", "Whether hosts run the agent.")] = OnOff.ON,
    events: Annotated[OnOff, option("--events", "Whether to run an MQTT broker.")] = OnOff.ON,
    min_rto: Annotated[
        str | None,
        option("--min-rto TIME", "TCP's shortest retransmission timeout; 5ms by default."),
    ] = None,
    sysctl: Annotated[Texts, option("--sysctl KEY=VALUE", "Set this on every host.")] = None,
    controller: Annotated[
        str | None,
        option("--controller ADDRESS", "Join a controller that runs this fabric already."),
    ] = None,
    tls: Annotated[
        Path | None, option("--tls FOLDER", "With --controller: the nodes' certificates.")
    ] = None,
    controller_arg: Annotated[Texts, option("--controller-arg ARG", "For the controller.")] = None,
    switchemu_arg: Annotated[Texts, option("--switchemu-arg ARG", "For `pecmp switchemu`.")] = None,
    agent_arg: Annotated[Texts, option("--agent-arg ARG", "For `pecmp agent`.")] = None,
    as_json: Json = False,
) -> None:
    """Start a lab, and return once traffic flows.

    The `-arg` options add to a daemon's command line, as in `--agent-arg=--balance`.
    """
    from pecmp_lab.lab import Lab
    from pecmp_lab.registry import default_name

    topology = load_topology(file, roles)
    arguments = {"controller": controller_arg, "switchemu": switchemu_arg, "agent": agent_arg}
    starting = Lab.up(
        topology,
        default_name(topology.name) if lab is None else lab,
        min_rto=None if min_rto is None else seconds("--min-rto", min_rto),
        sysctls=dict(map(_setting, sysctl or ())),
        arguments={daemon: given for daemon, given in arguments.items() if given},
        datapath=datapath and datapath.value,
        routing=routing and routing.value,
        agent=agent is OnOff.ON,
        events=events is OnOff.ON,
        controller=controller,
        tls=tls,
        detach=True,
    )
    started = run_interruptibly(starting)
    _show(started, as_json)
    if not as_json:
        source, target = shlex.quote(started.hosts[0].name), started.hosts[-1].ipv4
        print_note(f"Try: pecmp lab exec --lab {started.name} {source} -- ping -c3 {target}")


@example("sudo pecmp lab inspect")
def inspect(lab: LabName = None, as_json: Json = False) -> None:
    """Show a lab's nodes, addresses, daemons and faults."""
    from pecmp_lab.lab import Lab

    _show(Lab.attach(lab), as_json)


@example("sudo pecmp lab exec h1 -- ping -c3 h2")
def exec_(
    node: NodeName,
    command: Annotated[Texts, argument("-- CMD", "What to run; by default, a shell.")] = None,
    lab: LabName = None,
) -> None:
    """Run a program on a node, with this terminal's streams, and exit with its code."""
    from pecmp_lab.doctor import require_root
    from pecmp_lab.registry import find_lab

    require_root()
    record = find_lab(lab)
    if not record.netns(node).exists():
        record.first_plan().topology.node(node)  # raises, and suggests a name
    launcher = record.launcher(node)
    os.execv(launcher[0], [*launcher, *(command or [os.environ.get("SHELL") or "/bin/sh"])])


@example("sudo pecmp lab down")
def down(lab: LabName = None, as_json: Json = False) -> None:
    """Remove a lab and all that runs in it. Also cleans up after a crash.

    Programs get SIGTERM, and 3 s later SIGKILL.
    """
    from pecmp_lab.doctor import require_root
    from pecmp_lab.registry import lab_folder, only_lab
    from pecmp_lab.setup.remains import known_labs
    from pecmp_lab.setup.teardown import remove_lab

    labs = known_labs()
    name = only_lab(labs) if lab is None else lab
    removed = False
    if name is not None and (name in labs or lab_folder(name).is_dir()):
        require_root()
        removed = remove_lab(lab_folder(name))
    if as_json:
        print_json({"lab": name, "removed": removed})
    elif removed:
        print_note(f"lab {name} is down")
    else:
        print_note("no lab runs" if name is None else f"there is no lab {name}")


@example("pecmp lab list")
def list_(as_json: Json = False) -> None:
    """List the labs on this machine."""
    from pecmp_lab.setup.remains import lab_summaries

    labs = lab_summaries()
    if as_json:
        print_json({"labs": labs})
    elif labs:
        print_table(list(labs[0]), ([value or "-" for value in one.values()] for one in labs))
    else:
        print_note("no lab runs")


def attach_as_root(name: str | None) -> "Lab":
    from pecmp_lab.doctor import require_root
    from pecmp_lab.lab import Lab

    require_root()
    return Lab.attach(name)


def _setting(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError.of(f"--sysctl {text} has no value", "write KEY=VALUE")
    return key.strip(), value.strip()


def _show(lab: "Lab", as_json: bool) -> None:
    from pecmp_lab.lab import describe

    if as_json:
        print_json(describe(lab))
        return
    nodes = (
        (n.name, "host" if n.is_host else "switch", n.ipv4, n.ipv6, len(n.ports))
        for n in lab.nodes.values()
    )
    title = f"Lab {lab.name}, {lab.record.datapath} datapath"
    print_table(("node", "role", "IPv4", "IPv6", "ports"), nodes, title)
    if lab.daemons:
        daemons = (
            (d.name, d.pid or "stopped", d.metrics_url or "-", d.log_file)
            for d in lab.daemons.values()
        )
        print_table(("daemon", "pid", "metrics", "log"), daemons)
    if faults := lab.faults:
        print_table(("fault", "what"), faults.items())
