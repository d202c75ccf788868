"""SVG elements. All text goes through the XML serialiser, so none of it can become markup."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from unicodedata import east_asian_width
from xml.etree.ElementTree import Element, tostring

FONT = "system-ui, -apple-system, 'Segoe UI', Roboto, 'Helvetica Neue', Arial, sans-serif"
FONT_SIZE = 13
BLUE, ORANGE, GREY, RED = "#2a74e6", "#e8890c", "#7c8798", "#dc3545"
SERIES_COLOURS = (BLUE, ORANGE, GREY, "#12a182", "#a05ad6", "#d6508b", "#8a6d3b", "#21a7c9")
LEGEND_ROW = 22

Point = tuple[float, float]


@dataclass
class Picture:
    """Ink is `currentColor` and fills of class `paper` are white, so that a page can theme it."""

    width: float
    height: float
    elements: list[Element] = field(default_factory=list)

    def markup(self, title: str, **attributes: object) -> str:
        size = {"width": self.width, "height": self.height}
        root = element(
            "svg",
            *self.elements,
            xmlns="http://www.w3.org/2000/svg",
            viewBox=f"0 0 {self.width:.0f} {self.height:.0f}",
            role="img",
            aria_label=title,
            font_family=FONT,
            font_size=FONT_SIZE,
            **size | attributes,
        )
        return tostring(root, encoding="unicode")


class Palette:
    """Gives a series one colour in all figures. A figure's last series gets the strongest."""

    def __init__(self) -> None:
        self.assigned: dict[str, str] = {}

    def colours(self, names: Iterable[str]) -> dict[str, str]:
        names = list(names)
        for index, name in enumerate(reversed(names)):
            used = {self.assigned.get(other) for other in names}
            free = [colour for colour in SERIES_COLOURS if colour not in used]
            again = SERIES_COLOURS[index % len(SERIES_COLOURS)]
            self.assigned.setdefault(name, free[0] if free else again)
        return {name: self.assigned[name] for name in names}


def element(tag: str, *children: Element, **attributes: object) -> Element:
    """`stroke_width=2` gives stroke-width="2", `class_` gives class, and None is left out."""
    made = Element(tag)
    for key, value in attributes.items():
        if value is not None:
            shown = f"{round(value, 2):g}" if isinstance(value, float) else _printable(str(value))
            made.set(key.rstrip("_").replace("_", "-"), shown)
    made.extend(children)
    return made


def text(content: str, x: float, y: float, anchor: str = "start", **attributes: object) -> Element:
    """One line of text, centred on `y`."""
    style = {"fill": "currentColor"} | attributes
    made = element("text", x=x, y=y, dy="0.35em", text_anchor=anchor, **style)
    made.text = _printable(content)
    return made


def tooltip(content: str) -> Element:
    made = Element("title")
    made.text = _printable(content)
    return made


def polyline(points: Iterable[Point], colour: str, width: float, **attributes: object) -> Element:
    joined = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
    style = {"stroke_linejoin": "round", "stroke_linecap": "round"} | attributes
    return element(
        "polyline", points=joined, fill="none", stroke=colour, stroke_width=width, **style
    )


def legend(
    entries: Sequence[tuple[str, str, str | None]], left: float, width: float
) -> tuple[list[Element], float]:
    """Keys for (name, colour, dashes), wrapped to `width`, and the height that they take."""
    elements, x, y = [], left, LEGEND_ROW / 2
    for name, colour, dashes in entries:
        needed = 28 + text_width(name)
        if x > left and x + needed > width:
            x, y = left, y + LEGEND_ROW
        elements.append(polyline([(x + 2, y), (x + 20, y)], colour, 3.5, stroke_dasharray=dashes))
        elements.append(text(name, x + 28, y))
        x += needed + 18
    return elements, y + LEGEND_ROW / 2 if entries else 0


def text_width(content: str, size: float = FONT_SIZE) -> float:
    """An estimate on the generous side, since the viewer chooses the font."""

    def em(c: str) -> float:
        if east_asian_width(c) in "WF" or c in "mwMW%@":
            return 1
        return 0.34 if c in " iljtfr.,:;'()-/|" else 0.72 if c.isupper() else 0.63

    return size * sum(map(em, content))


def shorten(content: str, most: int) -> str:
    return content if len(content) <= most else content[: most - 1] + "…"


def _printable(content: str) -> str:
    """XML cannot hold control characters, even escaped."""
    return "".join(c if c.isprintable() else " " for c in content)
