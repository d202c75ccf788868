"""`pecmp agent`, `controller` and `switchemu`, and `pecmp certs` for their certificates."""

import os
import re
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from pecmp.errors import InputError
from pecmp.units import parse_share
from pecmp_cli.clients import DEFAULT_CONTROLLER, Insecure, MqttOptions, Tls
from pecmp_cli.inputs import load_source
from pecmp_cli.options import Json, Texts, argument, example, option, parsed, seconds
from pecmp_cli.output import print_json, print_note, some

if TYPE_CHECKING:
    from pecmp_runtime.daemon import Daemon
    from pecmp_runtime.endpoint import Endpoint

_SCOPE, _MOVES, _PATHS = "Which connections", "When they move", "Named paths (need policy.hop)"


class Datapath(StrEnum):
    BPF = "bpf"
    SCAPY = "scapy"


def _refuse_trailing_comments(nodes: list[str]) -> list[str]:
    """systemd keeps them in a value, and a node of such a name would wait for ever."""
    for name in ("PECMP_NODE", "PECMP_CGROUP", "PECMP_OPTIONS"):
        if re.search(r"\s#\s|\s\s#|\t#", value := os.environ.get(name, "")):
            remedy = "give the comment a line of its own in the unit's file in /etc/pecmp"
            raise InputError.of(f"{name} is {value!r}, which includes a comment", remedy)
    return nodes


@dataclass(frozen=True)
class NodeOptions:
    """What an agent and a switch emulator serve."""

    names: Annotated[
        list[str],
        option(
            "--node NAME",
            "A node to serve, by its name in the fabric.",
            callback=_refuse_trailing_comments,
        ),
    ]
    controller: Annotated[
        str, option("--controller ADDRESS", "unix:PATH or HOST:PORT.", envvar="PECMP_CONTROLLER")
    ] = DEFAULT_CONTROLLER
    netns: Annotated[
        str | None, option("--netns TEMPLATE", "Each node's namespace, as in /run/netns/{node}.")
    ] = None


@dataclass(frozen=True)
class ServiceOptions:
    """What every daemon takes."""

    tls: Tls = None
    insecure: Insecure = False
    metrics: Annotated[
        str, option("--metrics HOST:PORT", "Where to serve metrics; port 0 picks a free one.")
    ] = "127.0.0.1:0"
    metrics_tls: Annotated[
        Path | None,
        option(
            "--metrics-tls FILE", "Mutual TLS for metrics: a file from `pecmp certs --service`."
        ),
    ] = None
    ready_file: Annotated[
        Path | None, option("--ready-file FILE", "Written, as JSON, once the daemon serves.")
    ] = None
    log_level: Annotated[str, option("--log-level LEVEL", "debug, info, warning or error.")] = (
        "info"
    )
    log_format: Annotated[
        str, option("--log-format FORMAT", "text, json, or auto: text on a terminal.")
    ] = "auto"

    def endpoint(self, address: str) -> "Endpoint":
        from pecmp_runtime.endpoint import Endpoint

        return Endpoint(address, self.tls, self.insecure)

    def run(self, main: Callable[["Daemon"], Awaitable[None]]) -> None:
        from pecmp_runtime.daemon import DaemonOptions, run

        logs = self.log_level, self.log_format
        run(main, DaemonOptions(self.metrics, self.ready_file, *logs, self.metrics_tls))


@example("sudo pecmp agent --node h1 --cgroup /sys/fs/cgroup/system.slice --min-rto 5ms")
def agent(
    *,
    nodes: NodeOptions,
    cgroup: Annotated[
        str | None,
        option(
            "--cgroup TEMPLATE", "Protect sockets in and below this cgroup (v2). Required.", _SCOPE
        ),
    ] = None,
    prefixes: Annotated[
        Texts, option("--prefix PREFIX", "Only connections to peers in this prefix.", _SCOPE)
    ] = None,
    ports: Annotated[
        Texts, option("--port N[-M]", "Only with this port at an end.", _SCOPE)
    ] = None,
    override_dscp: Annotated[
        bool, option("--override-dscp", "Also sockets that set a DSCP of their own.", _SCOPE)
    ] = False,
    min_rto: Annotated[
        str, option("--min-rto TIME", "The shortest TCP retransmission timeout (RTO).", _MOVES)
    ] = "200ms",
    loss_probe: Annotated[
        bool,
        option(
            "--loss-probe/--no-loss-probe",
            "Re-path before the timeout, at a tail-loss probe.",
            _MOVES,
        ),
    ] = False,
    balance: Annotated[
        bool, option("--balance", "Re-path when ECN marks persist; turns ECN on.", _MOVES)
    ] = False,
    pins: Annotated[
        Texts, option("--pin RULE", "Fix the path, as in to=h2,port=80,via=leaf1.", _PATHS)
    ] = None,
    sprays: Annotated[
        Texts, option("--spray RULE", "Use all paths in turn, as in to=h2,port=4791.", _PATHS)
    ] = None,
    mptcp: Annotated[bool, option("--mptcp", "Keep MPTCP's subflows apart.", _PATHS)] = False,
    no_bpf: Annotated[
        bool, option("--no-bpf", "Only serve tables to the Python library; needs no root.")
    ] = False,
    remove: Annotated[
        bool, option("--detach", "Remove the BPF programs of a stopped agent, and exit.")
    ] = False,
    probe_port: Annotated[
        int, option("--probe-port N", "The UDP port for probes; 0 picks one.", min=0, max=65535)
    ] = 0,
    mqtt: MqttOptions,
    service: ServiceOptions,
) -> None:
    """Move a host's connections off broken or congested paths.

    Its BPF programs go on working when it stops; the next agent adopts them.
    """
    from pecmp_agent.daemon import AgentOptions, detach, serve
    from pecmp_agent.settings import Mode, Settings, parse_ports, parse_prefix, parse_rule

    if not cgroup and not no_bpf:
        remedy = "name the cgroup to protect; /sys/fs/cgroup is the whole host"
        raise InputError.of("--cgroup is missing", remedy)
    settings = Settings(
        min_rto=seconds("--min-rto", min_rto),
        loss_probe=loss_probe,
        balance=balance,
        mptcp=mptcp,
        override_dscp=override_dscp,
        prefixes=tuple(map(parse_prefix, prefixes or ())),
        ports=tuple(map(parse_ports, ports or ())),
        rules=(
            *(parse_rule(Mode.PIN, text) for text in pins or ()),
            *(parse_rule(Mode.SPRAY, text) for text in sprays or ()),
        ),
    )
    endpoint = service.endpoint(nodes.controller)
    # A host that is being retired may have lost its credentials already.
    broker = None if remove else mqtt.broker()
    scope = None if no_bpf else cgroup
    options = AgentOptions(endpoint, nodes.names, nodes.netns, scope, settings, broker, probe_port)
    if remove:
        print_note(f"detached {detach(options)} programs")
    else:
        service.run(partial(serve, options))


@example("pecmp controller --store fabric.db --fabric fabric.yaml --listen 127.0.0.1:7460")
def controller(
    *,
    listen: Annotated[
        str, option("--listen ADDRESS", "unix:PATH or HOST:PORT.")
    ] = DEFAULT_CONTROLLER,
    store: Annotated[
        Path, option("--store FILE", "The SQLite file that keeps the versions; made if absent.")
    ] = Path("/var/lib/pecmp/controller.db"),
    fabric: Annotated[
        Path | None, option("--fabric FILE", "A fabric or a plan to apply if the store is empty.")
    ] = None,
    patience: Annotated[
        str, option("--patience TIME", "How long a rollout waits for a node that does not answer.")
    ] = "10s",
    linger: Annotated[
        str, option("--linger TIME", "How long old tables are kept for packets in flight.")
    ] = "200ms",
    take_over: Annotated[
        bool, option("--take-over", "Replace versions on the nodes that this store does not know.")
    ] = False,
    drain_limit: Annotated[
        str, option("--drain-limit SHARE", "Auto-drain: the most uplink capacity a node may lose.")
    ] = "50%",
    restore_after: Annotated[
        str,
        option("--restore-after TIME", "Auto-drain: restore a part after this long without loss."),
    ] = "5s",
    probe_rate: Annotated[
        int, option("--probe-rate N", "The most probes a second, from all hosts together.", min=1)
    ] = 100_000,
    mqtt: MqttOptions,
    service: ServiceOptions,
) -> None:
    """Keep the versions of a fabric, and roll them out to its switches and agents."""
    from pecmp_controller.healing.auto_drain import Limits
    from pecmp_controller.rollout.machine import Timing
    from pecmp_controller.server import Config, main

    endpoint = service.endpoint(listen)
    timing = Timing(seconds("--patience", patience), seconds("--linger", linger))
    if not timing.patience:
        raise InputError.of("--patience is zero, so every rollout would abort", "give 10s or so")
    share = parsed("--drain-limit", parse_share, drain_limit)
    limits = Limits(share, seconds("--restore-after", restore_after))
    broker = mqtt.broker()
    source = load_source(fabric) if fabric else None
    config = Config(endpoint, store, source, timing, take_over, broker, limits, probe_rate)
    service.run(partial(main, config))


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


@example("pecmp certs certs/ --fabric fabric.yaml --operator alice --viewer noc")
def certs(
    folder: Annotated[Path, argument("FOLDER", "Where the authority and certificates are kept.")],
    fabric: Annotated[
        Path | None, option("--fabric FILE", "Issue one to each of its nodes.")
    ] = None,
    switch: Annotated[Texts, option("--switch NAME", "Issue one to a switch.")] = None,
    agent: Annotated[Texts, option("--agent HOST", "Issue one to a host's agent.")] = None,
    operator: Annotated[
        Texts, option("--operator NAME", "Issue one that may make changes.")
    ] = None,
    viewer: Annotated[Texts, option("--viewer NAME", "Issue one that may only look.")] = None,
    service: Annotated[
        Texts, option("--service HOST", "Issue one to an MQTT broker, a metrics page or such.")
    ] = None,
    days: Annotated[int, option("--days N", "How long they are valid.", min=1, max=3650)] = 365,
    renew: Annotated[bool, option("--renew", "Replace those named, and the controller's.")] = False,
    as_json: Json = False,
) -> None:
    """Make a certificate authority, and certificates for the controller, nodes and operators.

    Run it again to add more: the authority and what it has issued are kept.
    """
    from datetime import timedelta

    from pecmp_controller.certs import Service, issue_all, node_identities
    from pecmp_runtime.identity import Identity, Role

    named = {Role.SWITCH: switch, Role.AGENT: agent, Role.OPERATOR: operator, Role.VIEWER: viewer}
    wanted = [Identity(role, name) for role, names in named.items() for name in names or ()]
    if fabric:
        wanted += node_identities(load_source(fabric))
    services = map(Service, service or ())
    written, kept = issue_all(folder, [*wanted, *services], timedelta(days), renew)
    if as_json:
        print_json({"ok": True, "folder": folder, "written": written, "kept": kept})
        return
    for verb, files in (("Wrote", written), ("Kept", kept)):
        if files:
            print(f"{verb} in {folder}: {some(files)}")
    print("Give each machine ca.pem and its own file. ca.key stays with you.")
