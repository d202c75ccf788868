"""Real daemons under a real Prometheus, and under `pecmp top`."""

import asyncio
import os
import pty
import re
import select
import subprocess
import sys
import termios
from contextlib import suppress

import pytest

from deploy.prometheus import reference
from pecmp.errors import InputError, PecmpError
from pecmp_cli.commands.top.overview import percentile
from pecmp_lab import Blackhole, Down
from pecmp_lab.waiting import PATIENCE, until
from pecmp_lab.workloads import RequestResponse
from tests.prometheus import Prometheus
from tests.support import FABRICS, ROOT, pecmp_json

PECMP = sys.executable, "-m", "pecmp_cli"
CONNECTIONS = 100  # a quarter cross the fault; none does once in 10^12 runs


@pytest.fixture
def fabric(tmp_path):
    """The compose fabric, left broken until the test drains it, and to TCP's timeouts meanwhile."""
    text = (ROOT / "deploy/compose/fabric.yaml").read_text()
    (tmp_path / "fabric.yaml").write_text(
        re.sub("(auto_drain|path_health): true", r"\1: false", text)
    )
    return tmp_path / "fabric.yaml"


async def eventually(condition):
    async with asyncio.timeout(PATIENCE):
        while True:
            with suppress(PecmpError):  # Prometheus is starting
                if result := condition():
                    return result
            await asyncio.sleep(0.1)


async def serving(lab, name, *command, announcement):
    daemon = await lab.add_daemon(name, command)
    return (await eventually(lambda: re.search(announcement, daemon.log)))[1]


async def start_prometheus(lab, folder):
    """With the configuration that users get, but on free ports and a little quicker."""
    command = *PECMP, "lab", "monitor", "--listen=127.0.0.1:0"
    monitor = await serving(lab, "monitor", *command, announcement=r"http://(\S+)/targets")
    shipped = ROOT / "deploy/prometheus"
    text = (shipped / "prometheus.yml").read_text().replace("127.0.0.1:7470", monitor)
    (folder / "prometheus.yml").write_text(re.sub(r"_interval: \d+s", "_interval: 1s", text))
    (folder / "alerts.yml").symlink_to(shipped / "alerts.yml")
    address = await serving(
        lab,
        "prometheus",
        "prometheus",
        f"--config.file={folder}/prometheus.yml",
        f"--storage.tsdb.path={folder}/data",
        "--web.listen-address=127.0.0.1:0",
        announcement=r'"Listening on".* address=(\S+)',
    )
    return Prometheus(f"http://{address}", lab.name)


@pytest.mark.needs("prometheus")
async def test_the_dashboard_tells_the_story_of_a_failover(start_lab, fabric, tmp_path):
    lab = await start_lab(fabric, min_rto=0.2, events=True)
    prometheus = await start_prometheus(lab, tmp_path)
    hits = 'pecmp_agent_flows_hit_total{fabric="$fabric"}'
    await eventually(lambda: prometheus.value(f"sum({hits})") == 0)
    await eventually(lambda: prometheus.number("Version") == 1 and prometheus.number("Fabric") == 0)
    assert prometheus.number("Median recovery") is None

    async with RequestResponse(lab["h1"], lab["h3"], CONNECTIONS) as load:
        await load.progress()
        fault = await lab.inject(Blackhole("leaf1"))
        await load.progress(size=3 * load.size)
    dropped = fault.victims()
    victims = [flow for flow in load.flows if {flow.packet, flow.packet.reply()} & dropped.keys()]

    # At the instant of a scrape, Prometheus has nothing to extrapolate, so its counts are exact.
    truth = await lab.metrics("agent")
    hit, recovered = (truth.total(f"pecmp_agent_{n}_total") for n in ("flows_hit", "recoveries"))
    opened = truth.total("pecmp_agent_connections_opened_total")
    closed = f'sum(pecmp_agent_connections_opened_total{{fabric="$fabric"}}) == {opened}'
    closed += ' and sum(pecmp_agent_connections{fabric="$fabric"}) == 0'
    time = await eventually(lambda: prometheus.value(f"max(timestamp({hits})) and {closed}"))
    assert prometheus.number("Flows hit", time=time) == hit >= len(victims) > 0
    assert prometheus.number("Flows recovered", time=time) == recovered >= len(victims)
    name = "pecmp_agent_recovery_seconds_bucket"
    buckets = {
        float(le): truth.total(name, le=le) for le in {s.labels["le"] for s in truth.select(name)}
    }
    for title, share in (("Median recovery", 0.5), ("99% recovered within", 0.99)):
        bound = percentile(buckets, share)
        assert bound >= 0.2  # the minimum RTO
        assert bound / 2 <= prometheus.number(title, time=time) <= bound * 1.001

    async with lab.operator() as operator:
        await operator.probe()
        await operator.drain("leaf1")
    await lab.inject(Down("leaf2", "tor2"))
    expected = {
        ("injected", "blackhole leaf1"),
        ("drained", "leaf1"),
        ("accused by probes", "leaf1"),
    }
    await eventually(lambda: expected <= (now := prometheus.where()) and "port down" in dict(now))
    await eventually(lambda: not prometheus.empty_queries())
    await eventually(lambda: (prometheus.number("Fabric"), prometheus.number("Version")) == (3, 2))
    await eventually(lambda: "PecmpFaultLocated" in prometheus.firing())

    # A daemon comes back on another port, and as the same target.
    agent = f'up{{instance="{lab.name}/agent"}}'
    await lab.daemons["agent"].kill()
    await eventually(lambda: ("daemon down", f"{lab.name}/agent") in prometheus.where())
    await lab.daemons["agent"].start()
    await eventually(lambda: prometheus.value(agent) == 1)


@pytest.mark.needs("promtool")
async def test_every_page_is_documented_and_passes_promtool():
    pages = await reference.pages()
    remedy = "run python -m deploy.prometheus.reference"
    assert reference.FILE.read_text(encoding="utf-8") == reference.render(pages), remedy
    for page in pages:
        lint = subprocess.run(
            ["promtool", "check", "metrics"], input=page, capture_output=True, text=True
        )
        assert lint.returncode == 0, lint.stderr


def shows_traffic(view):
    loaded = any(end["bits"] for link in view["links"] for end in link["ends"])
    return loaded and (view["version"], view["flows"]["connections"]) == (1, 160)


def read_until(terminal, pattern):
    screen = b""
    while not re.search(pattern, re.sub(r"\x1b\[[\d;?]*\w", "", screen.decode(errors="replace"))):
        assert select.select([terminal], [], [], PATIENCE)[0], screen[-2000:]
        screen += os.read(terminal, 2**16)


async def test_top_follows_a_lab_with_traffic(start_lab, fabric):
    lab = await start_lab(fabric, min_rto=0.2)
    await lab.add_daemon(
        "traffic", [*PECMP, "lab", "traffic", "--lab", lab.name, "--connections=19"]
    )
    terminal, inside = pty.openpty()
    settings = termios.tcgetattr(inside)
    command = *PECMP, "top", "--lab", lab.name, "--interval=100ms"
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100", "LINES": "40"}
    with subprocess.Popen(command, stdin=inside, stdout=inside, env=environment) as top:
        try:
            read_until(terminal, r"160 open")
            await eventually(lambda: shows_traffic(pecmp_json("top", "--lab", lab.name)))

            await lab.inject(Blackhole("leaf1"))  # misses all 80 once in 10^10 runs
            read_until(terminal, r"(?s)fault +blackhole leaf1.*timeout \d")
            async with lab.operator() as operator:
                await operator.drain("leaf1")
            read_until(terminal, r"10 on version 2")
            await lab.daemons["controller"].kill()
            read_until(terminal, r"(?s)silent +controller.*160 open")

            os.write(terminal, b"q")
            os.set_blocking(terminal, False)
            await until(lambda: _drain(terminal) or top.poll() is not None, "top to leave")
            assert (top.returncode, termios.tcgetattr(inside)) == (0, settings)
        finally:
            top.kill()
            os.close(terminal)
            os.close(inside)


def _drain(terminal):
    with suppress(BlockingIOError):
        os.read(terminal, 2**16)


async def test_a_lab_refuses_a_controller_of_other_cabling(start_lab):
    first = await start_lab(FABRICS / "leaf-spine.yaml", agent=False)
    with pytest.raises(InputError, match="runs leaf-spine with other cabling"):
        await start_lab(FABRICS / "three-tier.yaml", controller=first.controller)
