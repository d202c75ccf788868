import json
import math
from html.parser import HTMLParser
from pathlib import Path

import numpy
import pytest
from typer.testing import CliRunner

from pecmp.builder import LinkSpec, NodeSpec, build_topology
from pecmp_cli.main import build_app
from pecmp_lab import experiments
from pecmp_lab.experiments.result import (
    Bars,
    Cdf,
    FabricView,
    Fault,
    Headline,
    Lines,
    Result,
    Table,
)
from pecmp_lab.report import to_document, to_html
from tests.support import pecmp

NAME = "<script>x</script>"
FABRIC = build_topology(NAME, [NodeSpec(NAME, True), NodeSpec("tor")], [LinkSpec(NAME, "tor")])


def result(**changes):
    sections = [
        Table(NAME, [NAME, "p99"], [[NAME, 0.0162], ["b", math.inf]], {"p99": "s"}, NAME),
        FabricView(NAME, FABRIC, [Fault(NAME, label=NAME)], [NAME, "tor"]),
        Cdf(NAME, {NAME: numpy.array([0.5, math.inf]), "b": [1]}, NAME, NAME),
        Lines(NAME, {NAME: [(0, 1), (1, 2)]}, NAME, marks={NAME: 0.5}),
        Bars(NAME, [NAME], {NAME: [numpy.int64(3)]}, NAME),
    ]
    return Result(
        NAME, NAME, sections, [Headline(NAME, NAME, detail=NAME)], {NAME: NAME}, **changes
    )


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.texts = [], set(), []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        self.texts.append(data)


def test_the_page_is_self_contained_and_names_stay_text():
    html = to_html(result())
    page = Page(html)
    assert page.tags.count("svg") == 4
    assert "script" not in page.tags
    assert not page.attributes & {"src", "href"}
    assert "url(" not in html
    assert {NAME, "16.2 ms", "never"} <= set(page.texts)


def test_the_document_is_versioned_strict_json():
    document = json.loads(json.dumps(to_document(result(), "x"), allow_nan=False))
    assert (document["format"], document["version"], document["ok"]) == ("pecmp-report", 1, True)
    table, fabric, cdf, _, bars = document["sections"]
    assert (table["kind"], table["rows"]) == ("table", [[NAME, 0.0162], ["b", None]])
    assert fabric["topology"]["links"] == [{"ends": [NAME, "tor"], "speed": None}]
    assert (cdf["series"][NAME], bars["series"][NAME]) == ([0.5, None], [3])


@pytest.mark.parametrize("ok", [True, False])
def test_the_command_passes_options_and_writes_both_files(ok, tmp_path, monkeypatch):
    async def run(options):
        options.progress("working")
        return result(ok=ok, data={"quick": options.quick, "seed": options.seed})

    monkeypatch.setattr(experiments, "find", {"x": run}.get)
    arguments = ["experiment", "x", "--quick", "--seed", "7", "--json", "-o", str(tmp_path)]
    done = CliRunner().invoke(build_app(), arguments)
    assert done.exit_code == (0 if ok else 1)
    assert json.loads(done.stdout)["data"] == {"quick": True, "seed": 7}
    assert json.loads((tmp_path / "x.json").read_text())["ok"] is ok
    assert ("did not show" in (tmp_path / "x.html").read_text()) is not ok


def test_every_listed_experiment_loads_and_says_what_it_shows():
    listed = experiments.available()
    assert "result" not in listed
    for name, summary in listed.items():
        assert summary
        assert experiments.find(name).__name__ == "run"


def test_every_module_that_can_be_run_is_listed():
    files = Path(experiments.__file__).parent.rglob("*.py")
    runnable = {
        file.parent.name if file.stem == "__init__" else file.stem
        for file in files
        if "\nasync def run(" in file.read_text()
    }
    assert runnable == {name.replace("-", "_") for name in experiments.available()}


def test_an_unknown_experiment_is_bad_input(tmp_path):
    assert "no experiment 'result'" in pecmp("experiment", "result", code=2, cwd=tmp_path).stderr
    assert not list(tmp_path.iterdir())
