"""compose.yaml from start to finish, but for Grafana. `make test-compose` runs it in with-docker.

The tests are the steps of one story, in order.
"""

import json
import os
import re
import shlex
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pytest

from pecmp.errors import PecmpError
from tests.prometheus import Prometheus
from tests.support import FABRICS, ROOT

pytestmark = pytest.mark.timeout(900)

SERVICES = ["mosquitto", "controller", "fabric", "prometheus"]
prometheus = Prometheus("http://127.0.0.1:9090", "compose")

ENVIRONMENT = os.environ | {"COMPOSE_FILE": "compose.yaml:tests/compose/without-grafana.yaml"}
PAGE = (ROOT / "docs/compose.md").read_text()
UP, FAULT, TOP, HEAL, DOWN = (
    shlex.split(line, comments=True) for line in re.findall(r"^docker compose (.*)", PAGE, re.M)
)


def run(*command, check=True, **environment):
    result = subprocess.run(
        command, cwd=ROOT, env=ENVIRONMENT | environment, capture_output=True, text=True
    )
    assert not (check and result.returncode), result.stdout + result.stderr
    return result.stdout if check else result


def compose(*arguments, **options):
    return run("docker", "compose", *arguments, **options)


def on_fabric(*command, **options):
    return compose("exec", "fabric", *command, **options)


def status():
    return json.loads(on_fabric("pecmp", "status", "--json"))


def inspect(service):
    (container,) = compose("ps", "--all", "--quiet", service).split()
    return json.loads(run("docker", "inspect", container))[0]


def healthy(service):
    return inspect(service)["State"]["Health"]["Status"] == "healthy"


def up(*arguments, **environment):
    started = compose(*UP, *arguments, check=False, **environment)
    assert not started.returncode, started.stdout + started.stderr + compose("logs")


def until(condition, what):
    deadline = time.monotonic() + 120
    while time.monotonic() < deadline:
        with suppress(PecmpError):  # Prometheus is starting
            if condition():
                return
        time.sleep(0.5)
    pytest.fail(f"waited in vain for {what}\n{compose('logs', '--tail', '30')}")


def remains():
    """All that the stack could leave, in the engine and around it."""
    kinds = [("ps", "--all"), ("volume", "ls"), ("network", "ls"), ("images",)]
    # The engine keeps one parent for containers, and within it one for the steps of a build.
    own_cgroup = re.compile(rf"/{Path(os.environ['SCRATCH']).name}/(?!buildkit$)")
    return {
        **{kind: sorted(run("docker", *kind, "--quiet").split()) for kind in kinds},
        "interfaces": socket.if_nameindex(),
        "namespaces": {
            os.readlink(link) for link in Path("/proc").glob("[0-9]*/ns/net") if link.exists()
        },
        "cgroups": [path for path, _, _ in os.walk("/sys/fs/cgroup") if own_cgroup.search(path)],
        "files": run("git", "-c", "safe.directory=*", "status", "--porcelain"),
    }


@pytest.fixture(scope="module", autouse=True)
def before():
    assert "SCRATCH" in os.environ, "run `make test-compose`, which brings an engine of its own"
    return remains()


def test_it_comes_up_healthy_with_traffic():
    up()
    assert all(map(healthy, SERVICES))
    until(lambda: prometheus.value("count(up == 1)") == 4, "the targets")
    until(lambda: prometheus.value("sum(pecmp_agent_connections)") == 168, "the connections")
    until(lambda: prometheus.value("sum(pecmp_switch_port_ecn_marks_total)"), "ECN marks")
    until(lambda: prometheus.value('min({__name__=~".*mqtt_connected"})') == 1, "the broker")
    assert prometheus.where() == set()
    on_fabric("pecmp", "lab", "exec", "h1", "--", "ping", "-c1", "-w20", "h3")


def test_a_second_up_disturbs_nothing():
    """It runs `certs` again, whose end `--wait` must not take for a failure."""
    earlier = [inspect(service)["State"]["StartedAt"] for service in SERVICES]
    up()
    assert [inspect(service)["State"]["StartedAt"] for service in SERVICES] == earlier


def test_it_is_confined():
    for service in SERVICES:
        settings = inspect(service)["HostConfig"]
        added = {name.removeprefix("CAP_") for name in settings["CapAdd"] or ()}
        assert added == ({"NET_ADMIN", "NET_RAW", "SYS_ADMIN"} if service == "fabric" else set())
        assert (settings["CapDrop"], settings["Privileged"]) == (["ALL"], False)
        bindings = [one for port in (settings["PortBindings"] or {}).values() for one in port]
        assert {one["HostIp"] for one in bindings} <= {"127.0.0.1"}
        assert "ca.key" not in compose("exec", service, "ls", "/certs")


@pytest.mark.parametrize(
    "server", ["controller:7460", "controller:7461", "fabric:7470", "mosquitto:8883"]
)
def test_each_server_speaks_tls_and_asks_for_a_certificate(server):
    client = "openssl", "s_client", "-connect", server, "-CAfile", "/certs/ca.pem", "-state"
    handshake = compose("exec", "prometheus", "timeout", "3", *client, check=False)
    assert "Verification: OK" in handshake.stdout
    assert "read server certificate request" in handshake.stderr


def test_prometheus_sees_flows_recover_and_the_fault_drained():
    hit, recovered = (f"sum(pecmp_agent_{name}_total)" for name in ("flows_hit", "recoveries"))
    detours = "sum(pecmp_agent_lane_detours_total)"
    earlier, before = prometheus.value(recovered), prometheus.value(detours)
    compose(*FAULT)
    until(lambda: ("drained", "leaf1") in prometheus.where(), "the drain")
    until(lambda: prometheus.value(f"{detours} > {before}"), "traffic to leave the lane")
    # Path health may have spared every flow, so this is a fault that has no way round.
    on_fabric("pecmp", "lab", "fault", "blackhole", "h1", "--duration", "500ms")
    until(lambda: prometheus.value(f"{hit} == {recovered} > {earlier}"), "every flow to recover")
    until(lambda: not prometheus.empty_queries(), "every panel to have data")
    assert ("injected", "blackhole leaf1") in prometheus.where()
    until(lambda: "PecmpFaultLocated" in prometheus.firing(), "the alert")
    assert "blackhole leaf1" in compose(*TOP)


def test_a_new_controller_container_goes_on_from_the_store():
    earlier = status()
    compose("rm", "--stop", "--force", "controller")
    until(lambda: ("daemon down", "controller:7461") in prometheus.where(), "the outage")
    on_fabric("pecmp", "lab", "exec", "h1", "--", "ping", "-c1", "-w20", "h3")
    up()
    until(lambda: status()["converged"], "the nodes to return")
    now = status()
    assert (now["version"], now["drained"]) == (earlier["version"], ["leaf1"])
    assert now["election_id"] != earlier["election_id"]


def test_a_healed_switch_returns_to_service():
    compose(*HEAL)
    until(lambda: prometheus.where() == set(), "all to be well")


def test_the_fabric_stops_cleanly_and_starts_again():
    compose("stop", "fabric")
    assert inspect("fabric")["State"]["ExitCode"] == 0
    compose("start", "fabric")
    until(lambda: healthy("fabric"), "health")
    assert status()["converged"]


def test_the_fabric_file_is_a_setting():
    other = {"PECMP_FABRIC": str(FABRICS / "three-tier.yaml")}
    compose("down")
    assert compose(*UP, check=False, **other).returncode
    assert not inspect("fabric")["State"]["Running"]
    assert "runs compose with other cabling" in compose("logs", "fabric")
    compose("down", "--volumes")
    up(**other)
    assert status()["fabric"] == "three-tier"


def test_nothing_is_left(before):
    compose(*DOWN)
    assert remains() == before
