"""The commands that write a fabric for other tools: export, graph and schema."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from pecmp.errors import InputError
from pecmp.text import make_folder, read_text, write_text
from pecmp_cli.inputs import load_plan, load_source, load_topology, protect
from pecmp_cli.options import Json, PlanFile, RoleOptions, Texts, example, option
from pecmp_cli.output import print_json, print_note

if TYPE_CHECKING:
    from pecmp.plan import Plan

_BY_SUFFIX = {".svg": "svg", ".dot": "dot", ".gv": "dot", ".mmd": "mermaid", ".mermaid": "mermaid"}


@example("pecmp export examples/fabrics/leaf-spine.yaml --format linux -o out")
def export(
    file: PlanFile,
    roles: RoleOptions,
    format: Annotated[Literal["linux", "sonic"], option("--format", "The kind of device.")],
    output: Annotated[Path | None, option("--output -o DIR", "Write here, not to stdout.")] = None,
    switch: Annotated[Texts, option("--switch NAME", "Only this switch.")] = None,
    match: Annotated[
        Literal["dscp", "fwmark"] | None,
        option("--match", "linux: what rules match. dscp needs iproute2 6.13; fwmark, nftables."),
    ] = None,
    classes: Annotated[
        int | None,
        option("--classes N", "sonic: a switch's forwarding classes, if not 8.", min=1, max=255),
    ] = None,
    port_channel: Annotated[
        Texts,
        option("--port-channel MEMBERS", "sonic: as in tor1:PortChannel1=Ethernet0,Ethernet4."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Write verified configuration for Linux routers or SONiC switches.

    A SONiC export also deletes what the one before it in the same folder had set.
    """
    from pecmp.compiler.fallback import by_destination
    from pecmp.export import Match, export_linux, export_sonic
    from pecmp.export.sonic import YANG_CLASSES

    sonic = {"--classes": classes, "--port-channel": port_channel}
    for flag, value in (sonic if format == "linux" else {"--match": match}).items():
        if value:
            raise InputError.of(f"{flag} means nothing for {format}", "leave it out")
    if format == "linux":
        plan = by_destination(load_plan(file, roles=roles))
        files = export_linux(plan, switch or (), Match(match) if match else None)
    else:
        plan = by_destination(_plan_for_sonic(file, roles))
        pairs = (text.partition("=") for text in port_channel or ())
        channels = {name: members.split(",") for name, _, members in pairs}
        earlier = {f.name: read_text(f) for f in output.glob("*.appl_db.json")} if output else {}
        files = export_sonic(plan, switch or (), classes or YANG_CLASSES, channels, earlier)
    for note in plan.notes:
        print_note(f"note: {note}")
    if output:
        make_folder(output)
        for name, text in files.items():
            write_text(output / name, text)
        print_note(f"wrote {len(files)} files to {output}")
    if as_json:
        print_json({"ok": True, "format": format, "plan": plan.digest, "files": files})
    elif not output:
        print("\n".join(f"# ==> {name} <==\n{text}" for name, text in files.items()), end="")


@example("pecmp graph examples/fabrics/three-tier.yaml --flow h1 h4 -o fabric.svg")
def graph(
    file: PlanFile,
    roles: RoleOptions,
    format: Annotated[
        Literal["svg", "dot", "mermaid"] | None,
        option("--format", "By default it follows the output's suffix, or is SVG."),
    ] = None,
    output: Annotated[Path | None, option("--output -o FILE", "Write here, not to stdout.")] = None,
    flow: Annotated[
        tuple[str, str] | None,
        option("--flow SRC DST", "Show a TCP flow's path before and after a re-path."),
    ] = None,
    sport: Annotated[int, option("--sport N", "The flow's source port.", min=1, max=65535)] = 40000,
    dport: Annotated[int, option("--dport N", "Its destination port.", min=1, max=65535)] = 80,
    ipv6: Annotated[bool, option("--ipv6 -6", "The flow uses IPv6.")] = False,
    as_json: Json = False,
) -> None:
    """Draw a fabric as SVG, DOT or Mermaid."""
    from pecmp.drawing import FabricView, to_svg
    from pecmp.drawing.fabric import repath_view
    from pecmp.drawing.graph_text import to_dot, to_mermaid
    from pecmp.plan import Plan

    chosen = format or (_BY_SUFFIX.get(output.suffix.lower()) if output else "svg")
    if chosen is None:
        remedy = "end it in .svg, .dot or .mmd, or give --format"
        raise InputError.of("the name does not tell the format", remedy, str(output))
    protect(file, output)
    if flow:
        view = repath_view(load_plan(file, roles=roles), *flow, sport, dport, ipv6=ipv6)
        print_note(view.caption)
    else:
        source = load_source(file, roles)
        topology = source.topology if isinstance(source, Plan) else source
        view = FabricView(topology.name, topology)
    text = to_svg(view) if chosen == "svg" else (to_dot if chosen == "dot" else to_mermaid)(view)
    if output:
        write_text(output, text)
    if as_json:
        print_json({"format": chosen, "graph": text, "before": view.before, "after": view.after})
    elif not output:
        print(text, end="")


@example("pecmp schema > fabric.schema.json")
def schema() -> None:
    """Print the JSON Schema of the fabric file, for editors and linters."""
    from pecmp.formats.native.schema import json_schema

    print_json(json_schema())


def _plan_for_sonic(file: Path, roles: RoleOptions) -> "Plan":
    from pecmp import planfile
    from pecmp.compiler import compile_fabric
    from pecmp.export import for_sonic

    if planfile.is_plan_file(file):
        return planfile.load(file)
    asked = load_topology(file, roles)
    held = for_sonic(asked)
    if held.policy != asked.policy:
        keys = f"`offsets: lanes` and `max_lanes: {held.policy.max_lanes}`"
        remedy = f"set {keys} in the policy of {file}, for the hosts to match"
        print_note(f"note: SONiC cannot hold rotated rows, so these are lanes; {remedy}")
    return compile_fabric(held)
