"""`pecmp agent`."""

from functools import partial
from typing import Annotated

from pecmp.errors import InputError
from pecmp_cli.clients import MqttOptions
from pecmp_cli.commands.daemons.options import NodeOptions, ServiceOptions
from pecmp_cli.options import Texts, example, option, seconds
from pecmp_cli.output import print_note

_SCOPE, _MOVES, _PATHS = "Which connections", "When they move", "Named paths (need policy.hop)"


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
        bool, option("--override-dscp", "Also ssh, and others whose DSCP names no class.", _SCOPE)
    ] = False,
    min_rto: Annotated[
        str, option("--min-rto TIME", "Lower TCP's minimum retransmission timeout (RTO).", _MOVES)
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
    no_backoff: Annotated[
        bool, option("--no-backoff", "With --balance: wait no longer than plain PLB.", _MOVES)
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
        backoff=not no_backoff,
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
        service.run(partial(serve, options), mqtt.certificate)
