"""Reads pecmp's own fabric file.

`schema` has its sections as pydantic models, `generated` those that stand for all nodes and links,
and `fields` the pieces of both.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from pecmp.builder import NodeSpec, first_limits
from pecmp.errors import InputError, cause_and_remedy
from pecmp.formats.native import schema
from pecmp.formats.native.generated import RotorNetwork
from pecmp.formats.native.schema import FORMAT_VERSION, GENERATED_FORMS, FabricFile
from pecmp.formats.parsed import ParsedFabric
from pecmp.formats.problems import quote
from pecmp.formats.yaml_document import Document
from pecmp.prefixes import clashes
from pecmp.selectors import SelectorField
from pecmp.te_spec import Demand, Settings, TeSpec
from pecmp.topology import TableLimits, WeightPolicy

_TE = "policy", "te"
_CLASHES_SHOWN = 20


def read_native(document: Document, fabric: ParsedFabric) -> None:
    _check_kind_of_file(document)
    fabric.check_size(_length(document, "hosts", "switches"), _length(document, "links"), 1)
    file = document.check(FabricFile, document.root) or FabricFile()
    if file.name is not None:
        fabric.rename(file.name, document.line("name"))
    forms = [key for key in GENERATED_FORMS if key in document.root]
    if forms:
        for key in [*forms[1:], *document.root.keys() & {"links"}]:
            document.complain(f"{forms[0]} and {key} both give the links", "keep only one", key)
        _generate(document, file, forms[0], fabric)
        for spec, line in _nodes(document, file):
            _refine(fabric, spec, line, forms[0])
    else:
        for spec, line in _nodes(document, file):
            fabric.add_node(spec, line)
        _read_links(document, file.links, fabric)
    for clash in islice(clashes(fabric.nodes.values()), _CLASHES_SHOWN):
        remedy = "an address can be routed to one node only, so narrow or remove one of them"
        document.complain(str(clash), remedy, "hosts", clash.owner, "prefixes")
    _read_settings(document, file, fabric)


def _check_kind_of_file(document: Document) -> None:
    remedy = "give hosts, switches and links, or a clos section"
    if not document.root:
        document.problems.stop("the file is empty", remedy, 1)
    if not isinstance(document.root, dict):
        cause = "this is not a fabric in any format that pecmp reads"
        document.problems.stop(cause, remedy, 1)
    version = document.root.get("version", str(FORMAT_VERSION))
    if version != str(FORMAT_VERSION):
        cause = f"format version {quote(version)} is not known"
        remedy = f"write version: {FORMAT_VERSION}, or upgrade pecmp"
        document.problems.stop(cause, remedy, document.line("version"))


def _length(document: Document, *keys: str) -> int:
    values = map(document.root.get, keys)
    return sum(len(value) for value in values if isinstance(value, dict | list))


def _read_settings(document: Document, file: FabricFile, fabric: ParsedFabric) -> None:
    te = _read_te(document, file.policy.te, fabric) if file.policy.te else None
    fabric.settings.update(
        policy=file.policy.policy(te),
        selector=file.selector.spec(),
        fabric_hash=file.hash.given(),
        fabric_table=TableLimits(**file.table.given()),
        tier_hashes={tier: own.hash.given() for tier, own in file.tiers.items()},
        tier_tables={tier: TableLimits(**own.table.given()) for tier, own in file.tiers.items()},
    )
    fabric.tier_lines = {tier: document.line("tiers", str(tier)) for tier in file.tiers}
    weighted = any(link.weight is not None for link in fabric.links)
    if weighted and file.policy.weights is not WeightPolicy.EXPLICIT:
        fabric.notes.append("ignored the links' weights, as policy.weights is not `explicit`")
    if file.selector.field is SelectorField.FLOW_LABEL and file.hash.flow_label:
        cause = "the flow label cannot both carry the selector and be hashed"
        document.complain(cause, "remove hash.flow_label", "hash", "flow_label")


def _generate(document: Document, file: FabricFile, key: str, fabric: ParsedFabric) -> None:
    line, section = document.line(key), getattr(file, key)
    if section is None:
        if document.root[key] is None:
            document.complain(f"{key} is empty", "give its sizes", key)
        fabric.incomplete = True
        return
    generator = section.generator_in(Path(fabric.problems.file).parent)
    if isinstance(generator, RotorNetwork):
        fabric.rotor = generator.spec
        if "policy" in document.root:
            document.complain("policy is for ECMP, not for a schedule", "remove it", "policy")
    most_nodes, most_links = generator.size()
    fabric.check_size(most_nodes, most_links, line)
    try:
        nodes, links = generator.parts()
    except ValueError as error:
        cause, remedy = cause_and_remedy(error, "change its sizes")
        document.problems.stop(f"{key}: {cause}", remedy, line)
    for node in nodes:
        fabric.add_node(node, line)
    for link in links:
        fabric.add_link(link, line)


def _refine(fabric: ParsedFabric, spec: NodeSpec, line: int, form: str) -> None:
    """Beside a generated form, `hosts` and `switches` give settings to the nodes that it made."""
    made = fabric.nodes.get(spec.name)
    if made and made.is_host == spec.is_host:
        table, hashed = first_limits(spec.table, made.table), {**made.hash, **spec.hash}
        refined = replace(spec, tier=spec.tier or made.tier, table=table, hash=hashed)
        fabric.replace_node(refined, line)
    elif not fabric.incomplete:
        kin = (name for name, node in fabric.nodes.items() if node.is_host == spec.is_host)
        cause = f"{form} makes no {'host' if spec.is_host else 'switch'} {quote(spec.name)}"
        fabric.problems.add(cause, fabric.problems.suggest(spec.name, kin, "remove it"), line)


def _nodes(document: Document, file: FabricFile) -> Iterator[tuple[NodeSpec, int]]:
    for name, value, at in _entries(document, "hosts", file.hosts):
        host = document.check(schema.HostSection, value, *at) or schema.HostSection()
        spec = NodeSpec(name, True, None, host.ipv4, host.ipv6, prefixes=tuple(host.prefixes))
        yield spec, document.line(*at)
    for name, value, at in _entries(document, "switches", file.switches):
        own = document.check(schema.SwitchSection, value, *at) or schema.SwitchSection()
        table = TableLimits(**own.table.given())
        spec = NodeSpec(name, False, own.tier, own.ipv4, own.ipv6, own.hash.given(), table)
        yield spec, document.line(*at)


def _entries(
    document: Document, key: str, value: Any
) -> Iterator[tuple[str, Any, tuple[str, str | int]]]:
    """Each node's name, settings and place, from a list of names or a mapping."""
    remedy = "give a list of names, or a mapping from each name to its settings"
    if isinstance(value, dict):
        yield from ((name, settings, (key, name)) for name, settings in value.items())
    elif isinstance(value, list):
        for index, name in enumerate(value):
            if isinstance(name, str):
                yield name, None, (key, index)
            else:
                document.complain(f"{key} holds {quote(name)}, not a name", remedy, key, index)
    elif value is not None:
        document.complain(f"{key} cannot be {quote(value)}", remedy, key)


def _read_links(document: Document, links: Any, fabric: ParsedFabric) -> None:
    remedy = "write each link as `- [a, b]` or `- {ends: [a, b], speed: 10G}`"
    if not isinstance(links, list | None):
        document.complain(f"links cannot be {quote(links)}", remedy, "links")
        fabric.incomplete = True
        return
    for index, value in enumerate(links or ()):
        line, link = document.line("links", index), None
        if isinstance(value, dict | list):
            keys = value if isinstance(value, dict) else {"ends": value}
            link = document.check(schema.LinkSection, keys, "links", index)
        else:
            document.problems.add(f"a link cannot be {quote(value)}", remedy, line)
        if link is None:
            fabric.incomplete = True
        elif link.count > 1 and link.ports:
            cause = "parallel links cannot share their ports"
            document.problems.add(cause, "list them one by one, or leave out ports", line)
            fabric.add_link(link.spec(), line)
        else:
            fabric.add_link(link.spec(), line, link.count)


def _read_te(document: Document, section: schema.TeSection, fabric: ParsedFabric) -> TeSpec | None:
    """`policy.te`. Call this once the fabric has its nodes."""
    options = section.given()
    options.pop("demands", None)
    by_source = options.pop("by_source", bool(section.spread))
    if isinstance(section.demands, str):
        demands = _demands_from_file(section.demands, document, fabric)
    else:
        demands = _inline_demands(section.demands, document, fabric)
    try:
        return TeSpec(demands, Settings(**options), by_source)
    except InputError as error:
        fabric.problems.include(error, document.line(*_TE))
        return None


def _demands_from_file(name: str, document: Document, fabric: ParsedFabric) -> tuple[Demand, ...]:
    from pecmp.formats.demands import read_demands

    path = Path(fabric.problems.file).parent / name
    if not name.isprintable() or len(name) > 255 or not path.is_file():
        remedy = "give its path from the fabric file's folder"
        document.complain(f"there is no demand file {quote(name)}", remedy, *_TE, "demands")
    elif not fabric.incomplete:
        try:
            loaded = read_demands(path, fabric.nodes)
        except InputError as error:
            fabric.problems.include(error)
        else:
            fabric.notes += (f"{name}: {note}" for note in loaded.notes)
            return loaded.demands
    return ()


def _inline_demands(items: Any, document: Document, fabric: ParsedFabric) -> tuple[Demand, ...]:
    if not isinstance(items, list) or not items:
        remedy = "give a file name, or a list of {src, dst, demand}"
        document.complain("policy.te.demands holds no demand", remedy, *_TE, "demands")
        return ()
    rates: dict[tuple[str, str], float] = {}
    for index, item in enumerate(items):
        at = *_TE, "demands", index
        if (row := document.check(schema.DemandSection, item, *at)) is None:
            continue
        for name in () if fabric.incomplete else {row.src, row.dst} - fabric.nodes.keys():
            remedy = fabric.problems.suggest(name, fabric.nodes, "name a host or a switch")
            document.complain(f"a demand names the unknown node {quote(name)}", remedy, *at)
        if row.src == row.dst:
            document.complain(f"a demand starts and ends at {quote(row.src)}", "remove it", *at)
        elif (row.src, row.dst) in rates:
            cause = f"a second demand from {quote(row.src)} to {quote(row.dst)}"
            document.complain(cause, "give their sum once", *at)
        rates[row.src, row.dst] = row.demand
    return tuple(Demand(src, dst, rate) for (src, dst), rate in sorted(rates.items()))
