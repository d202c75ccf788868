import io
import math
from dataclasses import replace

import pytest
from prometheus_client.samples import Sample
from rich.cells import cell_len
from rich.console import Console

from pecmp.formats import load_fabric
from pecmp_cli.commands.top.overview import Reading, percentile, summarise
from pecmp_cli.commands.top.view import render
from pecmp_lab.workloads.traffic import MAX_SENDERS, pairs
from pecmp_proto.v1.operator_pb2 import PHASE_IDLE, HistoryEntry, Status
from tests.support import FABRICS, pecmp

TOPOLOGY = load_fabric(FABRICS / "three-tier.yaml").topology
LINK = TOPOLOGY.links[-1]


def reading(time=0, sent=0, repaths=0, **status):
    samples = [Sample("pecmp_switch_port_bytes_total", {"node": LINK.a, "port": LINK.a_port}, sent)]
    for host in TOPOLOGY.hosts:
        samples += [
            Sample("pecmp_agent_connections", {"node": host.name}, 5),
            Sample("pecmp_agent_repaths_total", {"node": host.name, "cause": "timeout"}, repaths),
        ]
    status = Status(fabric="f", version=1, phase=PHASE_IDLE, **status)
    return Reading(time, TOPOLOGY, status, samples=samples)


def lines(overview, width, height):
    console = Console(file=io.StringIO(), width=width)
    console.print(render(overview, [1.0] * 300, width, height))
    return console.file.getvalue().splitlines()


def test_rates_are_growth_over_time():
    overview = summarise(reading(10, sent=1000, repaths=1), reading(12, sent=2000, repaths=4))
    assert [end.bits for end in overview.links[-1].ends] == [4000, None]
    assert (overview.flows.repaths, overview.flows.repaths_per_second) == ({"timeout": 16}, 6)


def test_a_counter_that_began_again_gives_no_negative_rate():
    assert summarise(reading(0, sent=9000), reading(1, sent=10)).links[-1].ends[0].bits == 80


def test_a_daemon_that_returns_gives_no_spike():
    silent = replace(reading(0), samples=())
    assert summarise(silent, reading(1, sent=10**9)).links[-1].ends[0].bits == 0


def test_a_percentile_is_the_bound_of_its_bucket():
    buckets = {0.008: 0, 0.016: 50, 0.032: 98, math.inf: 100}
    assert [percentile(buckets, share) for share in (0.5, 0.51, 0.99)] == [0.016, 0.032, math.inf]
    assert percentile({0.008: 0, math.inf: 0}, 0.5) is None


@pytest.mark.parametrize(("width", "height"), [(80, 24), (60, 14), (200, 34), (132, 60)])
def test_it_fits_the_terminal_and_keeps_the_link_in_trouble(width, height):
    now = reading(nodes=[{"name": LINK.a, "ports_down": [LINK.a_port], "expected": True}])
    shown = lines(summarise(now, now), width, height)
    assert len(shown) <= height
    assert max(map(cell_len, shown)) <= width
    assert [line.split()[:2] for line in shown if "down" in line] == [[LINK.a, LINK.b]]


def test_what_people_wrote_stays_text():
    entry = HistoryEntry(time="2025-01-01T00:00:00Z", reason="[red]a\x1b[2J\nb")
    now = replace(reading(), history=[entry])
    assert lines(summarise(now, now), 80, None)[-1].endswith("[red]a [2J b")


@pytest.mark.parametrize(
    ("option", "code", "cause"),
    [
        ("--interval=0s", 2, "out of range"),
        ("--metrics=h1", 2, "not a URL"),
        ("--once", 1, "absent"),
    ],
)
def test_errors_name_their_cause(tmp_path, option, code, cause):
    assert cause in pecmp("top", "--controller=unix:absent", option, code=code, cwd=tmp_path).stderr


@pytest.mark.parametrize("count", [2, 3, 16, 17, 1000])
def test_traffic_has_few_senders_and_none_talks_to_itself(count):
    chosen = pairs(range(count))
    assert 2 <= len(chosen) <= MAX_SENDERS
    assert all(source != target for source, target in chosen)


def test_a_node_with_a_problem_is_not_shown_as_in_sync():
    problems = [{"cause": "no filter", "remedy": "add it"}]
    now = reading(nodes=[{"name": "h1", "connected": True, "in_sync": True, "problems": problems}])
    shown = "\n".join(lines(summarise(now, now), 80, None))
    assert "h1: no filter; add it" in shown
    assert "in sync" not in shown
