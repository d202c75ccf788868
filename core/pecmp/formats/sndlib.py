"""Reads SNDlib networks and demand matrices, in the native and the XML form."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from pecmp.errors import cause_and_remedy
from pecmp.formats.foreign import add_graph
from pecmp.formats.foreign.links import ForeignLink
from pecmp.formats.foreign.roles import ForeignNode, Role
from pecmp.formats.parsed import ParsedFabric
from pecmp.formats.problems import Problems, quote
from pecmp.formats.xml_document import Element, XmlFormat
from pecmp.te_spec import MAX_DEMANDS, MAX_RATE
from pecmp.units import MAX_SPEED, parse_duration, parse_unit
from pecmp.wording import counted

_XML_FORM = XmlFormat("SNDlib", "network", max_depth=16)
_NATIVE = re.compile(r"\s*+\?SNDlib|(?>\s++|#[^\n]*+)*+(?:META|NODES)\s*+\(", re.IGNORECASE)
_XML = re.compile(r"(?>\s++|<\?.*?\?>|<!--.*?-->|<![^>]*+>)*+<(?:\w+:)?network[\s>]", re.DOTALL)
_TOKEN = re.compile(r"[()]|[^\s()]+")
_VOLUME = re.compile(r"[kmgt]?bytes?", re.IGNORECASE)
_LINK = "ID ( SOURCE TARGET ) CAPACITY ..."
_DEMAND = "ID ( SOURCE TARGET ) ROUTING_UNIT VALUE ..."


class Entry(NamedTuple):
    """A link and its installed capacity, or a demand and its value, in the file's unit."""

    source: str
    target: str
    amount: float
    line: int


@dataclass
class Instance:
    nodes: list[tuple[str, int]] = field(default_factory=list)  # with their lines
    links: list[Entry] = field(default_factory=list)
    demands: list[Entry] = field(default_factory=list)
    unit: float | None = None  # in bit/s

    def bits_per_second(self, entry: Entry) -> float:
        return entry.amount * (self.unit or 1e6)

    @property
    def notes(self) -> list[str]:
        return [] if self.unit else ["the file names no unit; took its numbers as Mbit/s"]


def is_sndlib(text: str) -> bool:
    return bool(_NATIVE.match(text) or _XML.match(text))


def read_sndlib(text: str, fabric: ParsedFabric) -> None:
    """Adds the network. A link's speed is its installed capacity, not what could be bought."""
    instance = parse_sndlib(text, fabric.problems)
    fabric.notes += instance.notes
    nodes: dict[str, ForeignNode] = {}
    for name, line in instance.nodes:
        if name in nodes:
            cause = f"duplicate node {quote(name)}, first on line {nodes[name].line}"
            fabric.problems.add(cause, "give each node a name of its own", line)
        nodes.setdefault(name, ForeignNode(name, line, Role.SWITCH))
    links, directed = [], _is_directed(instance.links, fabric)
    for link in instance.links:
        speed = math.ceil(round(min(instance.bits_per_second(link), MAX_RATE), 3))
        if speed > MAX_SPEED:
            fabric.problems.add("a link is faster than 1000T", "check the unit", link.line)
        ends = link.source, link.target, link.line
        links.append(ForeignLink(*ends, speed=speed or None, directed=directed))
    add_graph(fabric, nodes, links, keep_unlinked=True)
    if instance.demands and not links:
        fabric.warnings.append("the file has demands but no links, so it belongs in --demands")
    if unbuilt := sum(not link.amount for link in instance.links):
        fabric.notes.append(f"no installed capacity, so no speed, on {counted(unbuilt, 'link')}")


def _is_directed(links: list[Entry], fabric: ParsedFabric) -> bool:
    """SNDlib states that in a separate model file, but a directed network lists both ways."""
    listed = {(link.source, link.target) for link in links}
    both_ways = sum((link.target, link.source) in listed for link in links)
    if 0 < 2 * both_ways <= len(links):
        fabric.notes.append(f"took {both_ways} links that run opposite ways as parallel cables")
    return 2 * both_ways > len(links)


def parse_sndlib(text: str, problems: Problems) -> Instance:
    reader = _XmlReader(problems) if _XML.match(text) else _NativeReader(problems)
    reader.parse(text)
    reader.instance.unit = reader.unit()
    return reader.instance


class _Reader:
    def __init__(self, problems: Problems) -> None:
        self.instance, self._problems = Instance(), problems
        self._meta: dict[str, tuple[str, int]] = {}  # each value with its line

    def unit(self) -> float | None:
        """The format allows any text. Bytes are those of one period, the `granularity`."""
        name, line = self._meta.get("unit", ("", 0))
        period, _ = self._meta.get("granularity", ("", 0))
        try:
            if _VOLUME.fullmatch(name) and period and (seconds := parse_duration(period)):
                return parse_unit(f"{name}/s") / seconds
            return parse_unit(name) if name else None
        except ValueError as error:
            self._problems.stop(*cause_and_remedy(error, "give a rate, such as MBITPERSEC"), line)

    def _number(self, text: str, line: int) -> float:
        try:
            if 0 <= (value := float(text)) <= MAX_RATE:
                return value
        except ValueError:
            pass
        self._problems.add(f"{quote(text)} is not an amount", "write one such as 155.00", line)
        return 0.0


class _NativeReader(_Reader):
    def parse(self, text: str) -> None:
        demands = text.partition("\nDEMANDS")[2].partition("\nADMISSIBLE_PATHS")[0]
        if demands.count("(") > MAX_DEMANDS + 1:
            self._problems.stop(f"over {MAX_DEMANDS:,} demands", "merge or drop small ones")
        for section, words, line in self._entries(text):
            match section, words:
                case "META", _:
                    key, _, value = " ".join(words).partition("=")
                    self._meta[key.strip().lower()] = value.strip(), line
                case "NODES", ([name] | [name, "(", _, _, ")"] | [name, "(", ")"]):
                    self.instance.nodes.append((name, line))
                case "LINKS", [_, "(", source, target, ")", capacity, *_]:
                    amount = self._number(capacity, line)
                    self.instance.links.append(Entry(source, target, amount, line))
                case "DEMANDS", [_, "(", source, target, ")", size, value, *_]:
                    amount = self._number(size, line) * self._number(value, line)
                    self.instance.demands.append(Entry(source, target, amount, line))
                case "NODES" | "LINKS" | "DEMANDS", _:
                    form = {"LINKS": _LINK, "DEMANDS": _DEMAND}.get(section, "ID ( X Y )")
                    self._problems.add(f"not an entry of {section}", f"write {form}", line)

    def _entries(self, text: str) -> Iterator[tuple[str, list[str], int]]:
        """Each line's words and its section. A section ends where its parentheses balance."""
        section, depth, opened = "", 0, 0
        for line, content in enumerate(text.split("\n"), start=1):
            words = _TOKEN.findall(content.partition("#")[0])
            if not words or words[0].startswith("?"):
                continue
            was_open = depth > 0
            depth += words.count("(") - words.count(")")
            if not was_open:
                if words[1:2] != ["("] or depth < 0:
                    remedy = "open one with NODES (, LINKS ( or DEMANDS ("
                    self._problems.stop(f"{quote(words[0])} is outside a section", remedy, line)
                section, words, opened = words[0].upper(), words[2:], line
            if entry := words if depth > 0 else words[:-1]:
                yield section, entry, line
        if depth > 0:
            cause = f"the section {quote(section)} is never closed"
            self._problems.stop(cause, "add the ), or fetch the whole file", opened)


class _XmlReader(_Reader):
    def parse(self, text: str) -> None:
        _XML_FORM.read(text, self._problems, self._take)

    def _take(self, element: Element, around: list[Element]) -> None:
        parent, children, line = around[-1], element.children, element.line
        ends = children.get("source", ""), children.get("target", "")
        match parent.tag, element.tag:
            case "meta", key:
                self._meta[key] = parent.children[key], line
            case "nodes", "node":
                self.instance.nodes.append((element.attributes.get("id", "").strip(), line))
            case "link", "preInstalledModule":
                parent.data["installed"] = children.get("capacity", "")
            case "links", "link":
                amount = self._number(element.data.get("installed", "0"), line)
                self.instance.links.append(Entry(*ends, amount, line))
            case "demands", "demand":
                amount = self._number(children.get("routingUnit", "1"), line)
                amount *= self._number(children.get("demandValue", ""), line)
                self.instance.demands.append(Entry(*ends, amount, line))
