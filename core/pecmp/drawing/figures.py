"""What can be drawn. These are data only.

Values are in base units. A unit of `s`, `bit/s` or `B` gets a prefix on the axis (5 ms, 2 Gbit/s),
`%` shows the fraction 0.25 as 25%, and any other unit is shown as it is.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pecmp.topology import Topology


@dataclass(frozen=True)
class Lines:
    """Series over time, or over any other quantity."""

    title: str
    series: Mapping[str, Sequence[tuple[float, float]]]
    y_label: str
    y_unit: str = ""
    x_label: str = "Time"
    x_unit: str = "s"
    marks: Mapping[str, float] = field(default_factory=dict)  # events, drawn as vertical lines
    caption: str = ""


@dataclass(frozen=True)
class Cdf:
    """Distributions. A sample of `math.inf` never finished, so its curve ends below 100%."""

    title: str
    series: Mapping[str, Sequence[float]]
    x_label: str
    x_unit: str = "s"
    y_label: str = "Share"
    log: bool = False
    caption: str = ""


@dataclass(frozen=True)
class Bars:
    """For each category, one bar from each series."""

    title: str
    categories: Sequence[str]
    series: Mapping[str, Sequence[float]]
    label: str
    unit: str = ""
    marks: Mapping[str, float] = field(default_factory=dict)  # levels, such as a capacity
    caption: str = ""


@dataclass(frozen=True)
class Fault:
    """A faulty node or, with `toward`, its links to one peer."""

    node: str
    toward: str | None = None
    label: str = "fault"


@dataclass(frozen=True)
class FabricView:
    """A fabric, with its faults and the nodes that a flow crossed before and after a re-path."""

    title: str
    topology: Topology
    faults: Sequence[Fault] = ()
    before: Sequence[str] = ()
    after: Sequence[str] = ()
    caption: str = ""


Figure = Lines | Cdf | Bars | FabricView
