"""`pecmp lab`: a fabric in network namespaces."""

import os
import signal
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pecmp.errors import InputError
from pecmp_cli import fabric, lab_faults, lab_watching
from pecmp_cli.interrupts import run_interruptibly
from pecmp_cli.options import TESTBED, FabricFile, Json, LabName, seconds
from pecmp_cli.output import print_json, print_note, print_table

if TYPE_CHECKING:
    from pecmp_lab.lab import Lab

NodeName = Annotated[str, typer.Argument(metavar="NODE", help="A host or a switch.")]


class Datapath(StrEnum):
    BPF = "bpf"
    SCAPY = "scapy"
    KERNEL = "kernel"


class Switch(StrEnum):
    ON = "on"
    OFF = "off"


def register(app: typer.Typer) -> None:
    lab = typer.Typer(help="Run a fabric in network namespaces.", no_args_is_help=True)
    for command in (up, inspect):
        lab.command()(command)
    lab.command("exec")(execute)
    watching = lab_watching.traffic, lab_watching.monitor, capture
    for other in (lab_faults.fault, lab_faults.heal, *watching, down):
        lab.command()(other)
    lab.command("list")(list_labs)
    app.add_typer(lab, name="lab", rich_help_panel=TESTBED)


def _passed_on(daemon: str) -> typer.models.OptionInfo:
    text = f"Passed on to `pecmp {daemon}`; may be repeated."
    option: typer.models.OptionInfo = typer.Option(metavar="ARG", help=text)
    return option


def up(
    file: FabricFile,
    lab: Annotated[
        str | None, typer.Option(metavar="NAME", help="By default, the fabric's name.")
    ] = None,
    datapath: Annotated[
        Datapath | None,
        typer.Option(help="By default bpf. `kernel` is plain multipath routing, with no daemons."),
    ] = None,
    agent: Annotated[Switch, typer.Option(help="Whether hosts run the agent.")] = Switch.ON,
    events: Annotated[Switch, typer.Option(help="Whether to embed an MQTT broker.")] = Switch.ON,
    min_rto: Annotated[
        str | None, typer.Option(metavar="TIME", help="The agents' minimum RTO; 5ms by default.")
    ] = None,
    sysctl: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="Set on every host.")
    ] = None,
    controller: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Join a controller that runs this fabric already."),
    ] = None,
    tls: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="For --controller: the nodes' certificates."),
    ] = None,
    controller_arg: Annotated[list[str] | None, _passed_on("controller")] = None,
    switchemu_arg: Annotated[list[str] | None, _passed_on("switchemu")] = None,
    agent_arg: Annotated[list[str] | None, _passed_on("agent")] = None,
    as_json: Json = False,
) -> None:
    """Start a lab, and return once traffic flows."""
    from pecmp_lab.lab import Lab
    from pecmp_lab.registry import default_name

    topology = fabric.load(file)
    arguments = {"controller": controller_arg, "switchemu": switchemu_arg, "agent": agent_arg}
    starting = Lab.up(
        topology,
        default_name(topology.name) if lab is None else lab,
        min_rto=None if min_rto is None else seconds("--min-rto", min_rto),
        sysctls=dict(map(_setting, sysctl or ())),
        arguments={daemon: given for daemon, given in arguments.items() if given},
        datapath=datapath and datapath.value,
        agent=agent is Switch.ON,
        events=events is Switch.ON,
        controller=controller,
        tls=tls,
        detach=True,
    )
    started = run_interruptibly(starting)
    _show(started, as_json)
    if not as_json:
        source, target = started.hosts[0].name, started.hosts[-1].ipv4
        print_note(f"Try: pecmp lab exec --lab {started.name} {source} -- ping -c3 {target}")


def inspect(lab: LabName = None, as_json: Json = False) -> None:
    """Show a lab's nodes, addresses, daemons and faults."""
    from pecmp_lab.lab import Lab

    _show(Lab.attach(lab), as_json)


def execute(
    node: NodeName,
    command: Annotated[
        list[str] | None, typer.Argument(metavar="-- CMD…", help="By default, a shell.")
    ] = None,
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


def capture(
    node: NodeName,
    output: Annotated[
        Path, typer.Option("--output", "-o", "-w", metavar="FILE", help="The pcap; - for stdout.")
    ],
    port: Annotated[str | None, typer.Option(help="One interface, not all.")] = None,
    count: Annotated[int | None, typer.Option(min=1, help="Stop after so many frames.")] = None,
    duration: Annotated[str | None, typer.Option(metavar="TIME", help="Stop after it.")] = None,
    lab: LabName = None,
) -> None:
    """Write a node's frames as pcap, until Ctrl-C."""
    from contextlib import nullcontext, suppress
    from itertools import islice

    from pecmp_lab.doctor import require_root
    from pecmp_lab.lab import Lab
    from pecmp_lab.observing.capture import write_pcap

    limit = None if duration is None else seconds("--duration", duration)
    require_root()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    with Lab.attach(lab).capture(node, port) as tap:
        try:
            with (
                nullcontext(sys.stdout.buffer) if str(output) == "-" else output.open("wb") as file
            ):
                print_note(f"capturing on {node}")
                with suppress(KeyboardInterrupt):
                    write_pcap(file, islice(tap.stream(limit), count))
        except BrokenPipeError:
            raise
        except OSError as error:
            cause = f"cannot be written ({error.strerror})"
            raise InputError.of(cause, "choose another file", str(output)) from error
        if tap.dropped:
            print_note(f"{tap.dropped} frames came too fast to be captured")


def down(lab: LabName = None, as_json: Json = False) -> None:
    """Remove a lab and all that runs in it. Also cleans up after a killed `up`."""
    from pecmp_lab.doctor import require_root
    from pecmp_lab.registry import lab_folder, only_lab
    from pecmp_lab.setup.teardown import remove_lab

    name = only_lab() if lab is None else lab
    removed = False
    if name is not None and lab_folder(name).exists():
        require_root()
        removed = remove_lab(lab_folder(name))
    if as_json:
        print_json({"lab": name, "removed": removed})
    elif removed:
        print_note(f"lab {name} is down")
    else:
        print_note("no lab runs" if name is None else f"there is no lab {name}")


def list_labs(as_json: Json = False) -> None:
    """List the labs on this machine."""
    from pecmp_lab.registry import lab_summaries

    labs = lab_summaries()
    if as_json:
        print_json({"labs": labs})
    elif labs:
        print_table(list(labs[0]), ([value or "-" for value in one.values()] for one in labs))
    else:
        print_note("no lab runs")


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
