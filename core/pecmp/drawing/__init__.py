"""Pictures of fabrics and charts, as SVG made without any outside tool. Start at `figures`."""

from pecmp.drawing import svg
from pecmp.drawing.charts import draw_bars, draw_cdf, draw_lines
from pecmp.drawing.fabric import draw_fabric
from pecmp.drawing.figures import Bars, Cdf, FabricView, Fault, Figure, Lines
from pecmp.drawing.svg import Palette, Picture

__all__ = ["Bars", "Cdf", "FabricView", "Fault", "Figure", "Lines", "to_svg"]

_MARGIN, _TITLE = 20, 30


def draw(figure: Figure, palette: Palette) -> Picture:
    match figure:
        case Lines():
            return draw_lines(figure, palette)
        case Cdf():
            return draw_cdf(figure, palette)
        case Bars():
            return draw_bars(figure, palette)
        case FabricView():
            return draw_fabric(figure)


def to_svg(*figures: Figure, columns: int = 1) -> str:
    """A stand-alone SVG file that shows the figures, with their titles, in a grid."""
    palette, whole = Palette(), Picture(2 * _MARGIN, _MARGIN)
    for start in range(0, len(figures), columns):
        x, y = float(_MARGIN), whole.height
        for figure in figures[start : start + columns]:
            picture = draw(figure, palette)
            title = svg.text(figure.title, x, y + 9, font_size=15, font_weight=600)
            shift = f"translate({x:.0f} {y + _TITLE:.0f})"
            whole.elements += [title, svg.element("g", *picture.elements, transform=shift)]
            x += max(picture.width, svg.text_width(figure.title, 16)) + _MARGIN
            whole.width = max(whole.width, x)
            whole.height = max(whole.height, y + _TITLE + picture.height + _MARGIN)
            x += _MARGIN
    # The sheet has its own white ground, so that it reads on a dark page too.
    whole.elements.insert(0, svg.element("rect", width="100%", height="100%", rx=8, fill="#fff"))
    return whole.markup("; ".join(figure.title for figure in figures), color="#1c2430") + "\n"
