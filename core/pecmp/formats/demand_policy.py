"""`policy.te`: the demands and the solver's settings for `weights: te`."""

from pathlib import Path
from typing import Any

from pydantic import SkipValidation

from pecmp.errors import InputError
from pecmp.formats.document import Document
from pecmp.formats.draft import Draft
from pecmp.formats.fields import AnyCase, Name, Rate, Section
from pecmp.formats.problems import quote
from pecmp.te.spec import Demand, Objective, PathKind, Settings, Solver, TeSpec

_AT = "policy", "te"


class DemandSection(Section):
    """Traffic from one host or switch to another."""

    src: Name
    dst: Name
    demand: Rate
    """In bit/s."""


class TeSection(Section):
    """Traffic engineering. All keys but `demands` are the options of `pecmp te solve`."""

    demands: SkipValidation[str | list[DemandSection]]
    """A file, relative to this one, or a list."""
    objective: AnyCase[Objective] | None = None
    solver: AnyCase[Solver] | None = None
    paths: AnyCase[PathKind] | None = None
    k: int | None = None
    spread: float | None = None
    gap: float | None = None
    partitions: int | None = None
    split: float | None = None
    clusters: int | None = None
    seed: int | None = None


def read_te(document: Document, section: TeSection, draft: Draft) -> TeSpec | None:
    """Call this once the draft has its nodes."""
    options = section.given()
    options.pop("demands", None)
    demands: tuple[Demand, ...] = ()
    if isinstance(section.demands, str):
        demands = _from_file(section.demands, document, draft)
    else:
        demands = _inline(section.demands, document, draft)
    try:
        return TeSpec(demands, Settings(**options))
    except InputError as error:
        draft.problems.adopt(error, document.line(*_AT))
        return None


def _from_file(name: str, document: Document, draft: Draft) -> tuple[Demand, ...]:
    from pecmp.te.demands import read_demands

    path = Path(draft.problems.file).parent / name
    if not name.isprintable() or len(name) > 255 or not path.is_file():
        remedy = "give its path from the fabric file's folder"
        document.complain(f"there is no demand file {quote(name)}", remedy, *_AT, "demands")
    elif not draft.incomplete:
        try:
            loaded = read_demands(path, draft.nodes)
        except InputError as error:
            draft.problems.adopt(error)
        else:
            draft.notes += (f"{name}: {note}" for note in loaded.notes)
            return loaded.demands
    return ()


def _inline(items: Any, document: Document, draft: Draft) -> tuple[Demand, ...]:
    if not isinstance(items, list) or not items:
        remedy = "give a file name, or a list of {src, dst, demand}"
        document.complain("policy.te.demands holds no demand", remedy, *_AT, "demands")
        return ()
    rates: dict[tuple[str, str], float] = {}
    for index, item in enumerate(items):
        at = *_AT, "demands", index
        if (row := document.check(DemandSection, item, *at)) is None:
            continue
        for name in () if draft.incomplete else {row.src, row.dst} - draft.nodes.keys():
            remedy = draft.problems.suggest(name, draft.nodes, "name a host or a switch")
            document.complain(f"a demand names the unknown node {quote(name)}", remedy, *at)
        if row.src == row.dst:
            document.complain(f"a demand starts and ends at {quote(row.src)}", "remove it", *at)
        elif (row.src, row.dst) in rates:
            cause = f"a second demand from {quote(row.src)} to {quote(row.dst)}"
            document.complain(cause, "give their sum once", *at)
        rates[row.src, row.dst] = row.demand
    return tuple(Demand(src, dst, rate) for (src, dst), rate in sorted(rates.items()))
