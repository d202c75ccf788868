"""`pecmp trace`: the path of one flow, before and after a re-path."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pecmp_cli import plans
from pecmp_cli.options import ANALYSE, Json
from pecmp_cli.output import print_json, print_table

if TYPE_CHECKING:
    from pecmp.packet import Packet
    from pecmp.plan import Plan


class Protocol(StrEnum):
    TCP = "tcp"
    UDP = "udp"
    ICMP = "icmp"


def register(app: typer.Typer) -> None:
    app.command("trace", rich_help_panel=ANALYSE)(trace_command)


def trace_command(
    file: plans.PlanFile,
    src: Annotated[str, typer.Argument(help="The sending host.")],
    dst: Annotated[str, typer.Argument(help="The receiving host.")],
    sport: Annotated[int, typer.Option(min=0, max=65535, help="Source port.")] = 40000,
    dport: Annotated[int, typer.Option(min=0, max=65535, help="Destination port.")] = 80,
    protocol: Annotated[
        Protocol, typer.Option(case_sensitive=False, help="ICMP has no ports to hash.")
    ] = Protocol.TCP,
    ipv6: Annotated[bool, typer.Option("--ipv6", "-6", help="Use the IPv6 addresses.")] = False,
    selector: Annotated[
        int | None, typer.Option(min=0, help="Mark the flow with this selector.")
    ] = None,
    dscp: Annotated[
        int | None, typer.Option(min=0, max=63, help="Give the flow this DSCP value instead.")
    ] = None,
    json: Json = False,
) -> None:
    """Show the path that a flow takes, and where each re-path would move it."""
    from pecmp.paths import flow, marked

    plan = plans.load(file)
    number = {Protocol.TCP: 6, Protocol.UDP: 17, Protocol.ICMP: 58 if ipv6 else 1}[protocol]
    ports = (0, 0) if protocol is Protocol.ICMP else (sport, dport)
    plain = flow(plan.topology, src, dst, *ports, protocol=number, ipv6=ipv6)
    packet = marked(plan, plain, selector=selector, dscp=dscp)
    document = _path(plan, packet)
    document["repaths"] = [_path(plan, moved) for moved in _repaths(plan, packet)]
    if json:
        print_json({"src": packet.src, "dst": packet.dst, **document})
    else:
        print(f"{protocol} {packet.src} port {ports[0]} to {packet.dst} port {ports[1]}")
        _print(document)
    raise typer.Exit(0 if document["outcome"] == "delivered" else 1)


def _repaths(plan: "Plan", packet: "Packet") -> list["Packet"]:
    from pecmp.paths import can_carry_selector

    selectors = plan.selectors
    _, current = selectors.decode(packet) or (0, 0)
    if current not in selectors.offsets or not can_carry_selector(plan, packet):
        return []
    return [selectors.mark(packet, successor) for successor in selectors.successors[current]]


def _path(plan: "Plan", packet: "Packet") -> dict[str, Any]:
    from pecmp.paths import trace

    path = trace(plan, packet)
    _, selector = plan.selectors.decode(packet) or (0, 0)
    return {
        "selector": selector,
        "code_points": [bank[selector] for bank in plan.selectors.codes],
        "outcome": path.outcome,
        "path": path.nodes,
        "hops": [
            {
                "node": node,
                "port": decision.port.name,
                "next": decision.port.peer,
                "address": decision.port.peer_ipv6
                if packet.src.version == 6
                else decision.port.peer_ipv4,
                "row": decision.row,
                "column": decision.column,
            }
            for node, decision in zip(path.nodes, path.decisions, strict=False)
        ],
    }


def _print(document: dict[str, Any]) -> None:
    headers = "node", "row", "column", "port", "next", "address"
    print_table(headers, [[hop[key] for key in headers] for hop in document["hops"]])
    for label, own in (("path", document), *(("re-path", own) for own in document["repaths"])):
        outcome = "" if own["outcome"] == "delivered" else f" ({own['outcome']})"
        print(f"{label:8}selector {own['selector']}: {' > '.join(own['path'])}{outcome}")
