import json
import signal
import subprocess
import sys
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree

import pytest

from pecmp import te
from pecmp.formats import load_fabric
from tests.support import FABRICS, ROOT, pecmp, pecmp_json, shared
from tests.unit.te.support import assert_feasible, solve
from tests.unit.te.test_sndlib import NATIVE

MESH = ROOT / "examples/te/mesh.yaml"


def test_json_lists_paths_between_hosts_and_switches(tmp_path):
    (demands := tmp_path / "d.csv").write_text("src,dst,demand\nh1,h3,10G\ntor2,tor1,50000000\n")
    answer = pecmp_json("te", "solve", FABRICS / "uneven.yaml", "--demands", demands)
    assert answer["objective"] == "max-flow"
    for pair, flow in ((["h1", "h3"], 300e6), (["tor2", "tor1"], 50e6)):
        own = [path for path in answer["paths"] if [path["src"], path["dst"]] == pair]
        assert all([path["nodes"][0], path["nodes"][-1]] == pair for path in own)
        assert sum(path["flow"] for path in own) == pytest.approx(flow)
    assert answer["value"] == pytest.approx(answer["bound"])
    loads = {(link["src"], link["dst"]): link["load"] for link in answer["links"]}
    for path in answer["paths"]:
        assert all(loads[edge] >= path["flow"] for edge in pairwise(path["nodes"]))


def test_a_policy_gives_demands_and_settings_and_the_plan_is_reported_and_plotted(tmp_path):
    output = pecmp("te", "solve", MESH, "--plan", "--plot", tmp_path / "use.svg").stdout
    assert "min-mlu by auto" in output
    assert "Worst link: 80.0% as solved, 80.0% as implemented, 190.0% under ECMP" in output
    assert "never loop. Failover guarantee: " in output
    assert "as implemented" in ElementTree.parse(tmp_path / "use.svg").getroot().itertext()


def test_sndlib_brings_its_demands_and_missing_speeds_name_the_flag(tmp_path):
    (file := tmp_path / "net.txt").write_text(NATIVE)
    assert "--default-speed" in pecmp("te", "solve", file, code=2).stderr
    answer = pecmp_json("te", "solve", file, "--default-speed", "1G", "--plan")
    assert (answer["total_demand"], answer["total_flow"]) == pytest.approx((14.5e9, 11e9))
    assert answer["implemented"]["max_utilisation"] == pytest.approx(1)


def test_a_poor_answer_from_pop_comes_with_a_remedy():
    options = ["--model", "gravity", "--load", "0.8", "--solver", "pop"]
    assert (
        "fewer --partitions"
        in pecmp("te", "solve", FABRICS / "uneven.yaml", *options, "--partitions", 15).stderr
    )


def test_generated_demands_are_printed_as_csv(tmp_path):
    output = pecmp("te", "demands", MESH, "--model", "bimodal", "--seed", 4).stdout
    (file := tmp_path / "d.csv").write_text(output)
    topology = load_fabric(MESH).topology
    expected = te.generate_demands(topology, "bimodal", seed=4)
    assert te.read_demands(file, topology.nodes).demands == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([FABRICS / "uneven.yaml"], "has no demands; pass --demands"),
        ([MESH, "--default-speed", "10"], "--default-speed: '10' has no unit"),
        ([MESH, "--plot", "use.png"], "use.png: the plot is SVG"),
        ([MESH, "--time-limit", "soon"], "--time-limit: 'soon' is not a duration"),
    ],
)
def test_bad_arguments(arguments, message):
    assert message in pecmp("te", "solve", *arguments, code=2).stderr


def test_a_long_solve_shows_progress_and_ctrl_c_ends_it_and_its_worker(tmp_path):
    size = 250  # far more than HiGHS solves before the first lines of progress
    links = [[f"s{n}", f"s{(n + step) % size}"] for n in range(size) for step in (1, 7)]
    ring = {"switches": [f"s{n}" for n in range(size)], "links": [{"ends": e} for e in links]}
    (file := tmp_path / "ring.yaml").write_text(json.dumps(ring))
    options = "--default-speed 1G --model uniform --load 0.9 --solver lp -k 2 --workers 1"
    command = [sys.executable, "-m", "pecmp_cli", "te", "solve", file, *options.split()]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes, preexec_fn=hear_ctrl_c) as solving:
        try:
            tasks = Path(f"/proc/{solving.pid}/task")
            assert any("solving the LP" in line and children(tasks) for line in solving.stderr)
            (worker,) = children(tasks)
            solving.send_signal(signal.SIGINT)
            output, errors = solving.communicate()
        finally:
            solving.kill()
    assert (solving.returncode, output) == (130, "")
    assert "Traceback" not in errors
    assert not Path(f"/proc/{worker}").exists()


def hear_ctrl_c():
    """A test run in the background inherits an ignored SIGINT."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def children(tasks):
    return [pid for file in tasks.glob("*/children") for pid in file.read_text().split()]


@pytest.mark.parametrize("name", ["Ntt", "Geant2012"])
def test_zoo_networks_with_islands_parallel_links_and_missing_speeds(name):
    topology = load_fabric(shared(f"data/zoo/{name}.graphml"), default_speed=10**10).topology
    first, *others = topology.nodes
    wanted = [te.Demand(first, other, 10**9) for other in others]
    solution = solve(topology, wanted, objective="max-flow")
    assert_feasible(topology, wanted, solution)
    assert sorted(solution.demands + solution.unroutable) == sorted(wanted)
    assert bool(solution.unroutable) == (name == "Ntt")


def test_it_fails_when_nothing_can_be_routed(tmp_path):
    (file := tmp_path / "m.txt").write_text("NODES (\nA\nB\n)\nDEMANDS (\nD ( A B ) 1 5 1\n)\n")
    result = pecmp("te", "solve", file, "--json", code=1)
    assert json.loads(result.stdout)["ok"] is False
    assert f"warning: {file}: the file has demands but no links, so it belongs in" in result.stderr
    assert "error: none of the demands can be routed" in result.stderr


def test_what_a_solve_leaves_aside_is_noted():
    assert "ignored --load" in pecmp("te", "solve", MESH, "--load", 0.9).stderr
    overload = "--model gravity --load 3 --objective max-flow --spread 0.5 --plan"
    result = pecmp("te", "solve", MESH, *overload.split())
    assert "fewer paths than the spread asks for" in result.stdout + result.stderr
    assert "ignored --load" not in result.stderr
