"""XML, an element at a time, so that no tree is built and limits stop a hostile file early."""

from collections.abc import Callable
from dataclasses import dataclass, field
from xml.parsers import expat

from pecmp.formats.problems import Problems, quote


@dataclass(slots=True)
class Element:
    tag: str  # without its namespace
    attributes: dict[str, str]
    line: int
    text: list[str] = field(default_factory=list)
    children: dict[str, str] = field(default_factory=dict)  # by tag, the text of the last one
    data: dict[str, str] = field(default_factory=dict)  # what the reader has noted of it


@dataclass(frozen=True)
class XmlFormat:
    name: str
    root: str
    max_depth: int
    max_elements: int | None = None

    def read(
        self, text: str, problems: Problems, take: Callable[[Element, list[Element]], None]
    ) -> None:
        """Hands each element below the root to `take` as it closes, with those still open."""
        markup = text.lstrip()  # XML allows nothing before its declaration, not even a blank line
        skipped = text.count("\n", 0, len(text) - len(markup))
        parser, opened, count = expat.ParserCreate(), list[Element](), 0

        def doctype(name: str, system: str | None, public: str | None, inline: bool) -> None:
            if inline:
                cause = "the file has a DTD of its own, whose entities could expand without limit"
                problems.stop(cause, "remove the DOCTYPE", parser.CurrentLineNumber + skipped)

        def start(name: str, attributes: dict[str, str]) -> None:
            nonlocal count
            tag, line = name.rpartition(":")[2], parser.CurrentLineNumber + skipped
            if not opened and tag != self.root:
                cause = f"this XML file holds {quote(tag)}, not {self.root}"
                problems.stop(cause, f"export the graph as {self.name}", line)
            if len(opened) == self.max_depth or count == self.max_elements:
                most = f"{self.max_elements:,} elements," if self.max_elements else "elements"
                cause = f"beyond the limit of {most} nested {self.max_depth} deep"
                problems.stop(cause, "check that this is the right file", line)
            opened.append(Element(tag, attributes, line))
            count += 1

        def end(name: str) -> None:
            element = opened.pop()
            if opened:
                opened[-1].children[element.tag] = "".join(element.text).strip()
                take(element, opened)

        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = doctype
        parser.StartElementHandler, parser.EndElementHandler = start, end
        parser.CharacterDataHandler = lambda data: opened[-1].text.append(data)
        try:
            parser.Parse(markup, True)
        except expat.ExpatError as error:
            cause = f"not valid XML: {expat.ErrorString(error.code)}"
            problems.stop(cause, "check the tags", error.lineno + skipped)
