"""`pecmp agent`."""

from functools import partial
from typing import Annotated, Any

import typer

from pecmp.errors import InputError
from pecmp.units import parse_duration
from pecmp_cli import broker_options as mqtt
from pecmp_cli import daemon_options as shared
from pecmp_cli.options import DAEMONS
from pecmp_cli.output import print_note

_SCOPE, _MOVES, _PATHS = "Which connections", "When they move", "Named paths (need policy.hop)"


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=DAEMONS)(agent)


def _option(name: str, panel: str | None, text: str, metavar: str | None = None) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel=panel)


def agent(
    nodes: shared.Nodes,
    controller: shared.Controller = shared.DEFAULT_CONTROLLER,
    netns: shared.Netns = None,
    cgroup: Annotated[
        str | None,
        _option("--cgroup", _SCOPE, "Those of this cgroup (v2) and below. Required.", "TEMPLATE"),
    ] = None,
    prefixes: Annotated[
        list[str] | None,
        _option("--prefix", _SCOPE, "Only with peers here; may be repeated.", "PREFIX"),
    ] = None,
    ports: Annotated[
        list[str] | None,
        _option("--port", _SCOPE, "Only with this port at either end; may be repeated.", "N[-M]"),
    ] = None,
    override_dscp: Annotated[
        bool, _option("--override-dscp", _SCOPE, "Also those that set a DSCP of their own.")
    ] = False,
    min_rto: Annotated[
        str, _option("--min-rto", _MOVES, "The least retransmission timeout.", "TIME")
    ] = "200ms",
    loss_probe: Annotated[
        bool,
        _option(
            "--loss-probe/--no-loss-probe", _MOVES, "At a tail-loss probe, before the timeout."
        ),
    ] = False,
    balance: Annotated[
        bool, _option("--balance", _MOVES, "When ECN marks persist; turns ECN on.")
    ] = False,
    pins: Annotated[
        list[str] | None,
        _option("--pin", _PATHS, "Such as to=h2,protocol=tcp,port=80,via=leaf1.", "RULE"),
    ] = None,
    sprays: Annotated[
        list[str] | None,
        _option("--spray", _PATHS, "Use all paths in turn, such as to=h2,port=4791.", "RULE"),
    ] = None,
    mptcp: Annotated[
        bool, _option("--mptcp", _PATHS, "Give MPTCP's subflows disjoint paths.")
    ] = False,
    no_bpf: Annotated[
        bool, _option("--no-bpf", None, "Only serve the tables to the library; needs no root.")
    ] = False,
    remove: Annotated[
        bool, _option("--detach", None, "Remove the programs of a stopped agent, and exit.")
    ] = False,
    probe_port: Annotated[
        int, typer.Option(min=0, max=65535, help="The UDP port for probes; 0 picks a free one.")
    ] = 0,
    mqtt_url: mqtt.Url = None,
    mqtt_password_file: mqtt.PasswordFile = None,
    mqtt_ca: mqtt.Ca = None,
    mqtt_cert: mqtt.Certificate = None,
    tls: shared.Tls = None,
    insecure: shared.Insecure = False,
    metrics: shared.Metrics = shared.DEFAULT_METRICS,
    metrics_tls: shared.MetricsTls = None,
    ready_file: shared.ReadyFile = None,
    log_level: shared.LogLevel = "info",
    log_format: shared.LogFormat = "auto",
) -> None:
    """Move a host's connections off broken or congested paths.

    Its BPF programs go on working when it stops; the next agent adopts them.
    """
    from pecmp_agent.daemon import AgentOptions, detach, serve
    from pecmp_agent.settings import Mode, Settings, parse_ports, parse_prefix, parse_rule
    from pecmp_runtime.daemon import DaemonOptions, run
    from pecmp_runtime.endpoint import Endpoint

    if not cgroup and not no_bpf:
        remedy = "name the cgroup to protect; /sys/fs/cgroup is the whole host"
        raise InputError.of("--cgroup is missing", remedy)
    try:
        seconds = parse_duration(min_rto)
    except ValueError as error:
        raise InputError.of(str(error), "correct --min-rto") from None
    settings = Settings(
        min_rto=seconds,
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
    endpoint = Endpoint(controller, tls, insecure)
    # A host that is being retired may have lost its credentials already.
    broker = None if remove else mqtt.broker(mqtt_url, mqtt_password_file, mqtt_ca, mqtt_cert)
    scope = None if no_bpf else cgroup
    options = AgentOptions(endpoint, nodes, netns, scope, settings, broker, probe_port)
    if remove:
        print_note(f"detached {detach(options)} programs")
    else:
        run(
            partial(serve, options),
            DaemonOptions(metrics, ready_file, log_level, log_format, metrics_tls),
        )
