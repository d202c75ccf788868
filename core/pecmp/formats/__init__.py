"""Reads fabrics, demands and schedules from files.

pecmp's own YAML is `native`, other tools' graphs are `foreign`, and `sndlib` holds demands too.
Each of these fills in a `parsed` fabric, and is imported only when a file needs it. `unread` names
the formats that have no reader, `lldp` finds a fabric in its nodes' neighbour lists, and `writer`
turns any fabric into pecmp's own YAML.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING

from pecmp.errors import InputError
from pecmp.text import read_text

if TYPE_CHECKING:  # `pecmp --help` loads this package
    from pecmp.formats.parsed import ParsedFabric
    from pecmp.topology import Topology

__all__ = ["LoadedFabric", "load_fabric", "parse_fabric"]

_XML = r"\s*+<(?!<)"
_GML = r'(?>\s++|#[^\n]*+|(?!graph\b)\w++[ \t]++(?:"[^"]*+"|[\d.]++))*+graph\s*+\['
_DOT = r"(?is)(?>\s++|//[^\n]*+|#[^\n]*+|/\*.*?\*/)*+(?:strict\s++)?(?:di)?graph\b(?!\s*:)"
_CONTAINERLAB = r"""(?m)^[ \t]*+["']?topology["']?[ \t]*+:"""


@dataclass(frozen=True, slots=True)
class LoadedFabric:
    topology: "Topology"
    notes: tuple[str, ...] = ()  # what was inferred or ignored
    warnings: tuple[str, ...] = ()  # what is allowed, but probably a mistake


def load_fabric(
    path: str | PathLike[str],
    *,
    default_speed: int | None = None,
    hosts: Sequence[str] = (),
    switches: Sequence[str] = (),
) -> LoadedFabric:
    """Reads a fabric in any format, or raises one InputError that holds every problem.

    `default_speed`, in bit/s, goes to the links for which the file gives none. `hosts` and
    `switches` are names or shell patterns that set the roles of nodes in another tool's file.
    """
    text = read_text(path)
    return parse_fabric(
        text, str(path), default_speed=default_speed, hosts=hosts, switches=switches
    )


def parse_fabric(
    text: str,
    file: str = "fabric.yaml",
    *,
    default_speed: int | None = None,
    hosts: Sequence[str] = (),
    switches: Sequence[str] = (),
) -> LoadedFabric:
    """The same for text. `file` appears in errors and names a fabric that has no name."""
    from pecmp.formats.parsed import ParsedFabric
    from pecmp.formats.unread import explain

    fabric = ParsedFabric(file, hosts, switches)
    try:
        _read_any_format(text, file, fabric)
        topology = fabric.finish(default_speed)
    except InputError as error:
        if clearer := explain(text, file, error, bool(fabric.nodes)):
            raise clearer from None
        raise
    return LoadedFabric(topology, tuple(fabric.notes), tuple(fabric.warnings))


def _read_any_format(text: str, file: str, fabric: "ParsedFabric") -> None:
    """Tells the formats apart by their content."""
    from pecmp.formats.sndlib import is_sndlib, read_sndlib
    from pecmp.planfile import is_plan

    if is_plan(text):
        remedy = "give the fabric file that it came from"
        raise InputError.of("this is a compiled plan", remedy, file)
    if is_sndlib(text):
        read_sndlib(text, fabric)
    elif re.match(_XML, text):
        from pecmp.formats.foreign.graphml import read_graphml

        read_graphml(text, fabric)
    elif re.match(_GML, text):
        from pecmp.formats.foreign.gml import read_gml

        read_gml(text, fabric)
    elif re.match(_DOT, text) or (file.lower().endswith((".dot", ".gv")) and text.strip()):
        from pecmp.formats.foreign.dot import read_dot

        read_dot(text, fabric)
    else:
        _read_yaml_or_json(text, fabric)


def _read_yaml_or_json(text: str, fabric: "ParsedFabric") -> None:
    from pecmp.formats.foreign.containerlab import expand_variables, read_containerlab
    from pecmp.formats.foreign.node_link import is_node_link, json_as_yaml, read_node_link
    from pecmp.formats.native import read_native
    from pecmp.formats.yaml_document import Document

    if "$" in text and re.search(_CONTAINERLAB, text):
        text = expand_variables(text, fabric)
    document = Document(json_as_yaml(text), fabric.problems)
    if isinstance(document.root, dict) and "topology" in document.root:
        read_containerlab(document, fabric)
    elif is_node_link(document):
        read_node_link(document, fabric)
    elif fabric.asked_hosts or fabric.asked_switches:
        cause = "--hosts and --switches are for other tools' files"
        fabric.problems.stop(cause, "in a fabric file, list each node under hosts or switches")
    else:
        read_native(document, fabric)
