import logging
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from pecmp import te
from pecmp.errors import InputError, PecmpError
from pecmp.te import pipeline, workers
from pecmp.te.solvers import heuristics
from tests.unit.te.support import assert_feasible, ring_with_chords, solve

WAN = ring_with_chords(16)
DEMANDS = te.generate_demands(WAN, "gravity", load=0.8)
POP = {"solver": "pop", "objective": "max-flow", "partitions": 8}


def run(runner, function, *tasks):
    return dict(runner.map("test", function, tasks, len(tasks), heavy=True))


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def wait_until(condition):
    while not condition():
        time.sleep(0.02)


def test_workers_give_the_same_answer_and_end_with_the_runner(monkeypatch):
    monkeypatch.setattr(heuristics, "WORTH_A_WORKER", 0)
    heard = []
    with te.Runner(workers=2, progress=lambda *news: heard.append(news)) as runner:
        solution = te.solve(WAN, DEMANDS, te.Settings(**POP), runner)
        pids = set(run(runner, os.getpid, (), (), ()).values())
    assert list(solution.paths()) == list(solve(WAN, DEMANDS, **POP).paths())
    assert [done for stage, done, _ in heard if stage == "solving partitions"] == list(range(9))
    assert os.getpid() not in pids
    assert not any(map(is_running, pids))


def test_a_dead_worker_is_replaced_but_not_for_ever():
    with te.Runner(workers=1) as runner:
        os.kill(first := run(runner, os.getpid, ())[0], signal.SIGKILL)
        assert run(runner, os.getpid, ())[0] != first
        with pytest.raises(ZeroDivisionError):
            run(runner, divmod, (1, 0))
        with pytest.raises(PecmpError, match="lost its worker 3 times"):
            run(runner, os._exit, (1,))


def test_a_task_that_outlasts_the_time_limit_is_abandoned():
    with te.Runner(workers=1, time_limit=0.2) as runner:
        assert run(runner, time.sleep, (3600,)) == {}


def test_a_busy_worker_does_not_outlive_a_killed_parent():
    script = (
        "import os, time\n"
        "from pecmp.te.workers import ProcessPool\n"
        "pool = ProcessPool(1)\n"
        "pid = pool.submit(os.getpid).result()\n"
        "sleeping = pool.submit(time.sleep, 3600)\n"
        "print(pid, flush=True)\n"
        "sleeping.result()\n"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        worker = int(parent.stdout.readline())
        assert is_running(worker)
        parent.kill()
    wait_until(lambda: not is_running(worker))


@pytest.mark.parametrize(
    ("name", "objective"),
    [("ncflow", "max-flow")]
    + [(name, goal) for name in ("auto", "lp", "pop", "cspf") for goal in te.Objective],
)
def test_when_time_runs_out_the_answer_is_feasible_and_its_bound_true(monkeypatch, name, objective):
    monkeypatch.setattr(pipeline, "_AUTO_EXACT_UP_TO", 0)

    def run_out(stage, done, total):
        if stage != "finding paths":
            runner.deadline = 0

    runner = te.Runner(workers=0, progress=run_out)
    solution = te.solve(WAN, DEMANDS, te.Settings(solver=name, objective=objective), runner)
    assert solution.timed_out
    assert_feasible(WAN, DEMANDS, solution)
    optimum = solve(WAN, DEMANDS, solver="lp", objective=objective).value
    low, high = sorted((solution.value, solution.bound))
    assert 0 < low <= optimum <= high


def test_highs_itself_stops_at_the_deadline(monkeypatch):
    monkeypatch.setitem(pipeline._SOLVERS, "lp", lambda problem, *_: pipeline.solve_lp(problem, 0))
    topology = ring_with_chords(60)
    wanted = te.generate_demands(topology, "uniform", load=0.8)
    assert solve(topology, wanted, solver="lp", objective="max-flow").gap > 1e-6


def test_without_time_to_find_paths_there_is_no_answer():
    with pytest.raises(PecmpError, match="time ran out while finding paths"):
        te.solve(WAN, DEMANDS, runner=te.Runner(workers=0, time_limit=0))


def local_cluster(folder, workers):
    return pytest.importorskip("distributed").LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # only its health pages
        local_directory=folder,
        silence_logs=logging.CRITICAL,
    )


def test_dask_finishes_when_a_worker_is_killed_in_the_middle_of_a_task(tmp_path, monkeypatch):
    expected = list(solve(WAN, DEMANDS, **POP).paths())
    ncflow = {"solver": "ncflow", "objective": "max-flow"}
    first, caller, solve_lp = tmp_path / "first", os.getpid(), heuristics.solve_lp

    def die_once(*task):
        assert os.getpid() != caller
        try:
            first.touch(exist_ok=False)
        except FileExistsError:
            return solve_lp(*task)
        return os.kill(os.getpid(), signal.SIGKILL)

    with local_cluster(tmp_path, 2) as local, te.Runner(scheduler=local.scheduler_address) as dask:
        with monkeypatch.context() as patch:
            patch.setattr(heuristics, "solve_lp", die_once)
            assert list(te.solve(WAN, DEMANDS, te.Settings(**POP), dask).paths()) == expected
        assert first.exists()
        remote = te.solve(WAN, DEMANDS, te.Settings(**ncflow), dask)
        assert remote.value == solve(WAN, DEMANDS, **ncflow).value
        with pytest.raises(PecmpError, match=r"failed on the cluster .* ZeroDivisionError"):
            run(dask, divmod, (1, 0))


def test_a_cluster_without_workers_is_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "WORKERLESS_SECONDS", 0.1)
    with (
        local_cluster(tmp_path, 0) as local,
        te.Runner(scheduler=local.scheduler_address) as dask,
        pytest.raises(PecmpError, match="has had no worker"),
    ):
        te.solve(WAN, DEMANDS, runner=dask)


def test_a_wrong_scheduler_address_is_an_error(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(PecmpError, match="no Dask scheduler answers"):
            te.Runner(scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    with pytest.raises(InputError, match="not a scheduler's address"):
        te.Runner(scheduler="nonsense://")


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"pecmp\[dask\]"):
        te.Runner(scheduler="anywhere")
