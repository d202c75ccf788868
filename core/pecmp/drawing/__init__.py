"""Pictures of fabrics and charts, as SVG made without any outside tool. Start at `figures`."""

from pecmp.drawing.figures import Bars, Cdf, FabricView, Fault, Figure, Lines

__all__ = ["Bars", "Cdf", "FabricView", "Fault", "Figure", "Lines", "to_svg"]


def to_svg(*figures: Figure, columns: int = 1) -> str:
    """A stand-alone SVG file that shows the figures, with their titles, in a grid."""
    from pecmp.drawing.sheet import sheet

    return sheet(figures, columns)
