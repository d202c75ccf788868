"""The real command line, against a controller with nodes that have no datapath."""

import asyncio
import json
import re
import signal
import socket
import subprocess
import sys
import urllib.request

from pecmp.errors import PecmpError
from pecmp_runtime.endpoint import Endpoint
from pecmp_runtime.operator import Operator
from tests.support import FABRICS, pecmp

COMMAND = (sys.executable, "-m", "pecmp_cli")
FABRIC = FABRICS / "leaf-spine.yaml"


async def operate(rig, *arguments, code=0):
    where = "--controller", rig.endpoint.address
    return await asyncio.to_thread(pecmp, *arguments, *where, code=code)


async def test_an_operators_day(rig):
    dry = (await operate(rig, "drain", "tor1", "--toward", "leaf1", "--dry-run")).stdout
    assert "~ link leaf1:to-tor1--tor1:to-leaf1: drained" in dry
    assert "members" in dry
    await rig.disconnect("h2")
    drained = await operate(rig, "drain", "leaf1", "--also", "leaf2", "--reason", "[red]new optics")
    assert "Version 2 is live" in drained.stdout
    assert "while h2 may still mark" in drained.stderr
    status = (await operate(rig, "status")).stdout
    assert "lagging: h2" in status
    assert "drained: leaf1, leaf2" in status
    assert json.loads((await operate(rig, "evict", "h2", "--json")).stdout)["evicted"] == ["h2"]
    assert "Nothing to do" in (await operate(rig, "apply", FABRIC)).stdout
    assert json.loads((await operate(rig, "rollback", "--json")).stdout)["version"] == 3
    assert "[red]new optics" in (await operate(rig, "history")).stdout
    assert "try leaf" in (await operate(rig, "undrain", "leaf9", code=2)).stderr


async def test_what_a_node_cannot_repair_is_shown_until_it_is_over(rig):
    def count(status):
        return sum(len(node.problems) for node in status.nodes)

    rig.sessions["h1"].report_problems([PecmpError("eth0 has no filter", remedy="put it back")])
    await rig.until(count)
    await rig.stop("controller")
    await rig.start_controller()
    await rig.until(lambda status: count(status) and status.converged)
    text = (await operate(rig, "status", code=1)).stdout
    assert "problem on h1: eth0 has no filter; put it back" in text
    assert re.search(r"h1 +host +1 +impaired", text)
    nodes = json.loads((await operate(rig, "status", "--json", code=1)).stdout)["nodes"]
    assert nodes[0]["problems"] == [{"cause": "eth0 has no filter", "remedy": "put it back"}]
    assert [rig.metric("node_problems", node=host) for host in ("h1", "h2")] == [1, 0]

    rig.sessions["h1"].report_problems(PecmpError(f"{n}\x1b\udc80" + "𝕏" * 9999) for n in range(99))
    *shown, rest = (await rig.until(lambda status: count(status) == 10)).nodes[0].problems
    assert all(problem.cause.isprintable() for problem in shown)
    assert rest.cause == "90 more problems"
    rig.sessions["h1"].report_problems([])
    await rig.until(lambda status: not count(status))


async def test_watch_follows_changes_and_outlasts_the_controller(rig):
    arguments = "status", "--watch", "--json", "--controller", rig.endpoint.address
    watch = await asyncio.create_subprocess_exec(*COMMAND, *arguments, stdout=subprocess.PIPE)
    try:
        assert json.loads(await watch.stdout.readline())["version"] == 1
        await rig.stop("controller")
        await rig.start_controller()
        await rig.operator.drain("leaf1")
        while json.loads(await watch.stdout.readline())["version"] != 2:
            pass
    finally:
        watch.kill()
        await watch.wait()


def test_an_absent_controller_and_an_open_address_are_explained(folder):
    absent = pecmp("status", "--controller", f"unix:{folder}/none", code=1)
    assert "no answer from the controller" in absent.stderr
    assert "(No such file or directory); start it" in absent.stderr
    exposed = pecmp("controller", "--listen", "0.0.0.0:0", "--store", folder / "db", code=2)
    assert "needs mutual TLS" in exposed.stderr
    assert not (folder / "db").exists()


async def test_the_daemon_announces_itself_serves_over_tls_and_stops_cleanly(folder):
    pecmp("certs", folder / "certs", "--fabric", FABRIC)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(folder / "notify"))
        systemd.settimeout(60)
        arguments = "--listen", "127.0.0.1:0", "--store", folder / "db", "--tls", folder / "certs"
        command = [
            *COMMAND,
            "controller",
            *arguments,
            "--fabric",
            FABRIC,
            "--ready-file",
            folder / "r",
        ]
        environment = {"NOTIFY_SOCKET": systemd.getsockname()}
        with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE) as daemon:
            try:
                assert systemd.recv(64) == b"READY=1"
                ready = json.loads((folder / "r").read_text())
                async with Operator(Endpoint(ready["address"], folder / "certs")) as operator:
                    assert (await operator.status()).version == 1
                direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
                assert b"pecmp_controller_version 1.0" in direct.open(ready["metrics"]).read()
            finally:
                daemon.send_signal(signal.SIGTERM)
            log = daemon.stderr.readlines()
    assert (daemon.returncode, (folder / "r").exists()) == (0, False)
    assert "serving" in [json.loads(line)["message"] for line in log]
