import math
import re
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pecmp.builder import LinkSpec, NodeSpec, build_topology
from pecmp.compiler import compile_fabric
from pecmp.drawing import Bars, Cdf, FabricView, Fault, Lines, to_svg
from pecmp.drawing.charts import linear_axis, log_axis
from pecmp.drawing.graph_text import to_dot, to_mermaid
from pecmp.drawing.svg import BLUE, ORANGE
from pecmp.errors import InputError
from pecmp.formats import load_fabric, parse_fabric
from pecmp.paths import flow, trace
from tests.support import FABRICS, pecmp, pecmp_json

NASTY = ['<script>alert("x")</script>', 'a"]; b\\', "]]>&amp; \\n"]
NASTY_FABRIC = build_topology(
    "<b>", map(NodeSpec, NASTY), [LinkSpec(NASTY[0], peer) for peer in NASTY[1:]]
)


def elements(svg, tag):
    return ElementTree.fromstring(svg).findall(f".//{{*}}{tag}")


def texts(svg):
    return {
        text.text: (float(text.get("x")), float(text.get("y"))) for text in elements(svg, "text")
    }


def curves(svg, colour):
    """The lines of one colour, without the legend's."""
    own = [e for e in elements(svg, "polyline") if e.get("stroke") == colour]
    points = [e.get("points").split() for e in own if e.get("stroke-width") != "3.5"]
    return [[tuple(map(float, point.split(","))) for point in line] for line in points]


@given(st.lists(st.floats(-1e15, 1e15) | st.just(math.inf)), st.booleans())
def test_an_axis_holds_its_values_and_has_a_few_distinct_ticks(values, tight):
    axis = linear_axis(values, "s", tight=tight)
    assert all(-1e-6 <= axis.fraction(v) <= 1 + 1e-6 for v in values if v < math.inf)
    assert 2 <= len(set(axis.ticks.values())) == len(axis.ticks) <= 11


def test_ticks_are_round_and_share_a_unit():
    assert list(linear_axis([0.0123], "s").ticks.values()) == ["0", "5 ms", "10 ms", "15 ms"]
    assert list(log_axis([0.012, 7], "s").ticks.values()) == ["10 ms", "100 ms", "1 s", "10 s"]


def test_a_distribution_ends_at_the_share_that_finished():
    svg = to_svg(Cdf("t", {"a": [1, 2, 3, 4, math.inf]}, "x"))
    [curve], labels = curves(svg, BLUE), texts(svg)
    assert curve[-1][1] == pytest.approx(labels["80%"][1], abs=0.1)
    assert curve[-2][0] == pytest.approx(labels["4 s"][0], abs=0.1)
    assert "1 of 5 never" in labels


def test_a_long_series_is_thinned_but_keeps_its_one_dip():
    points = [(n, 0 if n == 7777 else 100) for n in range(20_000)]
    [curve] = curves(to_svg(Lines("t", {"a": points}, "y")), BLUE)
    assert len(curve) < 2000
    assert len({y for _, y in curve}) == 2


def test_bars_are_in_proportion_and_a_series_keeps_its_colour():
    first = Bars("t", ["x"], {"old": [1], "new": [3]}, "y")
    svg = to_svg(first, replace(first, series={"old": [2]}))
    old, new, again = elements(svg, "rect")[1:]
    assert float(new.get("width")) == pytest.approx(3 * float(old.get("width")), rel=0.01)
    assert [bar.get("fill") for bar in (old, new, again)] == [ORANGE, BLUE, ORANGE]


@pytest.mark.parametrize("values", [[], [0], [math.inf], [math.nan, -2.5], [5.0] * 99])
def test_degenerate_data_still_draws(values):
    svg = to_svg(
        Lines("t", {"a": list(enumerate(values))}, "y"),
        Cdf("t", {"a": values}, "x", log=True),
        Bars("t", list(map(str, values)), {"a": values}, "y"),
    )
    assert len(elements(svg, "g")) == 3
    assert not re.search(r'="[^"]*\b(nan|inf)\b', svg)


def test_a_fabric_is_drawn_in_tiers_with_its_paths_through_the_right_boxes():
    topology = load_fabric(FABRICS / "leaf-spine.yaml").topology
    before, after = (["h1", "tor1", leaf, "tor2", "h2"] for leaf in ("leaf1", "leaf4"))
    svg = to_svg(FabricView("t", topology, [Fault("leaf1", "tor2", "loss")], before, after))
    at = texts(svg)
    assert at["leaf1"][1] == at["leaf4"][1] < at["tor1"][1] < at["h1"][1]
    assert curves(svg, ORANGE)[1][::2] == [at["tor1"], at["leaf1"]]
    assert curves(svg, BLUE)[1][::2] == [at["tor1"], at["leaf4"]]
    assert "leaf1 → tor2: loss" in at


def test_large_racks_fold_and_huge_fabrics_are_refused():
    topology = parse_fabric("clos: {hosts_per_rack: 40}").topology
    assert {"h1 +38", "h7", "h41 +39"} < texts(
        to_svg(FabricView("t", topology, before=["h7"]))
    ).keys()
    with pytest.raises(InputError, match="use the DOT format"):
        to_svg(FabricView("t", parse_fabric("clos: {racks_per_pod: 600}").topology))


def test_a_flat_graph_is_laid_out_by_distance_without_overlaps():
    names = [f"n{n}" for n in range(12)]
    ring = [LinkSpec(name, names[n - 1]) for n, name in enumerate(names)]
    at = texts(to_svg(FabricView("t", build_topology("f", map(NodeSpec, [*names, "alone"]), ring))))
    assert math.dist(at["n0"], at["n6"]) > 2 * math.dist(at["n0"], at["n1"])
    assert all(math.dist(at[name], at["alone"]) > 26 for name in names)


def test_names_stay_text_in_every_format():
    view = FabricView(NASTY[0], NASTY_FABRIC)
    assert set(NASTY) <= texts(to_svg(view)).keys()
    assert parse_fabric(to_dot(view)).topology == NASTY_FABRIC
    labels = re.findall(r'^  n\d\["([\w #;.-]*)"\]$', to_mermaid(view), re.MULTILINE)
    assert {re.sub(r"#(\d+);", lambda m: chr(int(m[1])), label) for label in labels} == set(NASTY)


@pytest.mark.parametrize("name", ["uneven", "dual-homed", "three-tier"])
@pytest.mark.needs("dot")
def test_dot_reads_back_and_graphviz_takes_it(name):
    topology = load_fabric(FABRICS / f"{name}.yaml").topology
    text = to_dot(FabricView("t", topology))
    again = parse_fabric(text).topology
    assert (again.hosts, again.links) == (topology.hosts, topology.links)
    drawn = subprocess.run(["dot", "-Tplain"], input=text, capture_output=True, text=True)
    assert (drawn.stdout.count("\nedge "), drawn.stderr) == (len(topology.links), "")


def test_the_command_shows_the_path_that_the_plan_gives(tmp_path):
    file, output = FABRICS / "three-tier.yaml", tmp_path / "flow.mmd"
    shown = pecmp_json("graph", file, "--flow", "h1", "h4", "--sport", 1234, "-o", output)
    topology = load_fabric(file).topology
    path = trace(compile_fabric(topology), flow(topology, "h1", "h4", 1234, 80)).nodes
    assert tuple(shown["before"]) == path
    assert set(shown["before"]) & set(shown["after"]) == {"h1", "tor1", "tor4", "h4"}
    assert output.read_text().count("linkStyle") == 10


def test_the_command_will_not_overwrite_its_input(tmp_path):
    file = tmp_path / "f.dot"
    file.write_text("graph { a -- b }")
    assert "would replace the fabric" in pecmp("graph", file, "-o", file, code=2).stderr
    assert file.read_text() == "graph { a -- b }"


@pytest.mark.needs("dot")
def test_graphviz_draws_odd_names_as_they_are():
    names = ["%a", "R&amp;D", "a\\N", *NASTY]
    topology = build_topology("t", map(NodeSpec, names), [LinkSpec("%a", n) for n in names[1:]])
    text = to_dot(FabricView("t", topology))
    drawn = subprocess.run(["dot", "-Tsvg"], input=text, capture_output=True, text=True).stdout
    assert {element.text for element in elements(drawn, "text")} == set(names)
    assert parse_fabric(text).topology == topology
