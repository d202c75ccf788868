"""A fabric as DOT or Mermaid text, for tools that do their own layout."""

from collections.abc import Iterator
from itertools import groupby, pairwise

from pecmp.drawing.figures import FabricView
from pecmp.drawing.svg import BLUE, ORANGE, RED
from pecmp.topology import DEFAULT_MTU, Link
from pecmp.units import exact_rate, format_rate

_BOTH = "#12a182"


def to_dot(view: FabricView) -> str:
    """pecmp reads this back as the same nodes, tiers, links, ports, speeds and MTUs."""
    topology = view.topology
    lines = [f"graph {_quoted(topology.name)} {{", '  node [shape=box, fontname="sans-serif"]']
    broken = {fault.node for fault in view.faults if fault.toward is None}
    by_tier = sorted(topology.nodes.values(), key=lambda node: -node.tier)
    tiers = [list(nodes) for _, nodes in groupby(by_tier, key=lambda node: node.tier)]
    for nodes in tiers:
        lines.append("  { rank=same" if len(tiers) > 1 else "  {")
        for node in nodes:
            role = "function=host, style=rounded" if node.is_host else "function=switch"
            role += f", tier={node.tier}" if node.tier else ""
            role += f', color="{RED}", penwidth=3' if node.name in broken else ""
            lines.append(f"    {_quoted(node.name)} [{role}{_label(node.name)}]")
        lines.append("  }")
    for link, colour, dashed in _styled_links(view):
        # Graphviz draws the first end above the second, and would warn of `node:port` ends.
        ends = [(link.a, link.a_port), (link.b, link.b_port)]
        (a, a_port), (b, b_port) = sorted(ends, key=lambda end: -topology.nodes[end[0]].tier)
        attributes = [f"ports={_quoted(f'{a_port} {b_port}')}"]
        attributes += [f'speed="{exact_rate(link.speed)}"'] if link.speed else []
        attributes += [f"mtu={link.mtu}"] if link.mtu != DEFAULT_MTU else []
        if not link.routed or (topology.hosts and topology.nodes[a].tier == topology.nodes[b].tier):
            attributes.append(f"routed={str(link.routed).lower()}")  # or a reader would guess
        attributes += [f'color="{colour}", penwidth=3'] if colour else []
        attributes += ["style=dashed"] if dashed else []
        lines.append(f"  {_quoted(a)} -- {_quoted(b)} [{', '.join(attributes)}]")
    return "\n".join([*lines, "}", ""])


def to_mermaid(view: FabricView) -> str:
    nodes = view.topology.nodes
    ids = {name: f"n{index}" for index, name in enumerate(nodes)}
    lines = ["flowchart TB"]
    for name, node in nodes.items():
        label = "".join(c if c.isalnum() or c in " -." else f"#{ord(c)};" for c in name)
        lines.append(f'  {ids[name]}(["{label}"])' if node.is_host else f'  {ids[name]}["{label}"]')
    styles = [
        f"  style {ids[f.node]} stroke:{RED},stroke-width:3px" for f in view.faults if not f.toward
    ]
    for index, (link, colour, dashed) in enumerate(_styled_links(view)):
        a, b = sorted((link.a, link.b), key=lambda name: -nodes[name].tier)
        speed = f"|{format_rate(link.speed)}|" if link.speed else ""
        lines.append(f"  {ids[a]} {'-.-' if dashed else '---'}{speed} {ids[b]}")
        if colour:
            styles.append(f"  linkStyle {index} stroke:{colour},stroke-width:3px")
    return "\n".join([*lines, *styles, ""])


def _styled_links(view: FabricView) -> Iterator[tuple[Link, str | None, bool]]:
    """Each link, its colour if it is faulty or on a path, and whether the flow has left it."""
    before, after = (set(map(frozenset, pairwise(path))) for path in (view.before, view.after))
    faulty = {frozenset((fault.node, fault.toward)) for fault in view.faults if fault.toward}
    colours = {(True, True): _BOTH, (True, False): ORANGE, (False, True): BLUE}
    for link in view.topology.links:
        ends = frozenset((link.a, link.b))
        colour = RED if ends in faulty else colours.get((ends in before, ends in after))
        yield link, colour, ends in before and ends not in after


def _label(name: str) -> str:
    """Graphviz renumbers an id that starts with %, and expands entities and escapes in one."""
    is_odd = any(mark in name for mark in "%&\\")
    return f", label={_quoted(name.replace('&', '&amp;'))}" if is_odd else ""


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
