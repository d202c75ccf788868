import re

import pytest

from benchmarks import page as performance
from benchmarks.harness import TARGET, Figure
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!\w+://)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


@pytest.mark.parametrize("name", ["api", "compiler", "export", "formats", "te", "wcmp"])
def test_python_examples_run_and_print_what_their_comments_say(name, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    text = (ROOT / f"docs/{name}.md").read_text()
    examples = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    assert examples
    for example in examples:
        exec(example, {})
        printed = capsys.readouterr().out.splitlines()
        promised = re.findall(r"^print\(.*\)  # (.*)", example, re.MULTILINE)
        assert [line for line in promised if line not in printed] == []


def test_the_glossary_is_in_alphabetical_order():
    terms = re.findall(r"^## (.*)", (ROOT / "docs/glossary.md").read_text(), re.MULTILINE)
    assert terms == sorted(terms, key=str.lower)


def test_the_performance_page_has_each_benchmark_with_its_heading_and_method():
    modules = [file.stem.removeprefix("bench_") for file in ROOT.glob("benchmarks/bench_*.py")]
    assert sorted(performance.NAMES) == sorted(modules)
    text = performance.PAGE.read_text()
    assert performance.rewritten(text, {}) == text, "run: python -m benchmarks --write-text"


def test_new_figures_replace_only_their_own_table_and_show_no_target():
    before = performance.PAGE.read_text()
    figures = [
        Figure("time", "plain", "s", [1, 2, 3], [4], at_most=0.1),
        Figure("memory", TARGET, "MB", [5], [8], at_most=1),
    ]
    after = performance.rewritten(before, {"lab": figures, "te": []})
    blocks = zip(before.split("\n\n"), after.split("\n\n"), strict=True)
    [changed] = [new for old, new in blocks if new != old]
    assert changed.splitlines()[2:] == [
        "| time | 2 s (1–3, n=3) | plain | 4 s | 0.5 |",
        "| memory | 5 MB |  |  |  |",
    ]
    assert f"{changed}\n\nTo repeat it: `make bench ONLY=lab`" in after
