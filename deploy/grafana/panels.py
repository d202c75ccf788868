"""The kinds of panel that the dashboard uses, and how each looks."""

import re
from collections.abc import Mapping
from string import ascii_uppercase
from typing import Any

from grafana_foundation_sdk.builders import (
    common,
    prometheus,
    stat,
    statetimeline,
    table,
    timeseries,
)
from grafana_foundation_sdk.builders import dashboard as build
from grafana_foundation_sdk.models import common as style
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

SOURCE = model.DataSourceRef("prometheus", "${datasource}")
_SELECTOR = re.compile(r"\b(pecmp_\w+|up)\b(?:\{(.*?)\})?")


def scoped(expression: str) -> str:
    """Confines every metric in the expression to the fabric that the viewer has chosen."""

    def confine(match: re.Match[str]) -> str:
        labels = ", ".join(filter(None, ('fabric=~"$fabric"', match[2])))
        return f"{match[1]}{{{labels}}}"

    return _SELECTOR.sub(confine, expression)


def number(title: str, description: str, expression: str, unit: str = "none") -> stat.Panel:
    return (
        _panel(stat.Panel(), title, description, width=4, height=4)
        .with_target(_query(expression).instant())
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .graph_mode(style.BigValueGraphMode.NONE)
        .color_mode(style.BigValueColorMode.NONE)
        .unit(unit)
        .no_value("none")
    )


def verdict(title: str, description: str, expression: str, words: Mapping[str, str]) -> stat.Panel:
    """`words` gives the text and the colour for 0, 1, 2 and so on."""
    results = (model.ValueMappingResult(text, colour) for text, colour in words.items())
    steps = [model.Threshold(None, "gray")]
    return (
        number(title, description, expression)
        .mappings([model.ValueMap({str(value): one for value, one in enumerate(results)})])
        .thresholds(build.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps))
        .color_mode(style.BigValueColorMode.BACKGROUND)
        .no_value("No data")
    )


def listing(title: str, description: str, expression: str, empty: str) -> table.Panel:
    """A row for each series, and a column for each label."""
    labels_only = {"excludeByName": {"Time": True, "Value": True}}
    return (
        _panel(table.Panel(), title, description, width=8)
        .with_target(_query(expression).instant().format(PromQueryFormat.TABLE))
        .with_transformation(model.DataTransformerConfig("organize", options=labels_only))
        .no_value(empty)
    )


def graph(
    title: str, description: str, unit: str, lines: Mapping[str, str], width: int = 12
) -> timeseries.Panel:
    """`lines` maps each legend to its expression."""
    tooltip = common.VizTooltipOptions().mode(style.TooltipDisplayMode.MULTI)
    panel = (
        _panel(timeseries.Panel(), title, description, width)
        .legend(common.VizLegendOptions().show_legend(True))
        .tooltip(tooltip.sort(style.SortOrder.DESCENDING))
        .color_scheme(build.FieldColor().mode(model.FieldColorModeId.PALETTE_CLASSIC))
        .fill_opacity(10)
        .unit(unit)
        .min(0)
    )
    for letter, (legend, expression) in zip(ascii_uppercase, lines.items(), strict=False):
        panel.with_target(_query(expression, letter).range().legend_format(legend))
    return panel


def timeline(title: str, description: str, legend: str, expression: str) -> statetimeline.Panel:
    return (
        _panel(statetimeline.Panel(), title, description, width=12)
        .with_target(_query(expression).range().legend_format(legend))
        .color_scheme(build.FieldColor().mode(model.FieldColorModeId.CONTINUOUS_BL_PU))
        .legend(common.VizLegendOptions().show_legend(False))
        .per_page(20)
    )


def annotation(name: str, colour: str, expression: str, text: str) -> build.AnnotationQuery:
    query = build.AnnotationQuery().name(name).datasource(SOURCE).icon_color(colour)
    # The library lacks the fields that only Prometheus's annotations have.
    fields = {"titleFormat": name, "textFormat": text, "step": "2s"}
    built = query.expr(scoped(expression)).build()
    document = built.to_json() | fields
    built.to_json = lambda: document
    return query


def _query(expression: str, letter: str = "A") -> prometheus.Dataquery:
    return prometheus.Dataquery().expr(scoped(expression)).ref_id(letter).datasource(SOURCE)


def _panel(panel: Any, title: str, description: str, width: int, height: int = 8) -> Any:
    return panel.title(title).description(description).datasource(SOURCE).span(width).height(height)
