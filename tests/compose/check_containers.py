"""Docker's containers fail over. `make test-compose` runs it in with-docker.

The engine's throw-away network namespace takes the place of a lab's host.
"""

import os
import socket
import subprocess
from functools import partial
from pathlib import Path

import pytest

from pecmp_lab import Blackhole
from pecmp_lab.waiting import PATIENCE
from pecmp_runtime import netns
from tests.integration.connections import (
    LEAF_SPINE,
    all_escape,
    calm,
    crowd,
    listening,
    reset_all,
    some_stay_stuck,
)

pytestmark = [pytest.mark.timeout(300), pytest.mark.needs("ip")]

PUBLISHED, LEAF = 7080, Blackhole("leaf1")


def run(*command):
    return subprocess.check_output(list(map(str, command)), text=True).strip()


@pytest.fixture
def container():
    """The function that makes its sockets."""
    assert "with-docker" in Path("/proc/1/cmdline").read_text(), "this changes the network"
    image = os.environ["PYTHON_IMAGE"]
    name = run("docker", "run", "--detach", "--publish", f"{PUBLISHED}:80", image, "sleep", "300")
    pid = run("docker", "inspect", "--format", "{{.State.Pid}}", name)

    def new_socket():
        with netns.entered(f"/proc/{pid}/ns/net"):
            return socket.socket()

    yield new_socket
    reset_all()
    run("docker", "rm", "--force", name)


async def test_behind_masquerade_and_a_published_port(container, start_lab):
    lab = await start_lab(LEAF_SPINE, **calm(agent=["h2"]))
    h1, h2, ip = lab["h1"], lab["h2"], partial(run, "ip")
    await h1.run("ip", "link", "set", "to-tor1", "netns", os.getpid(), "name", "eth0")
    ip("link", "set", "eth0", "up")
    ip("address", "add", f"{h1.ipv4}/32", "dev", "eth0")
    ip("route", "add", "default", "via", lab["tor1"].ipv4, "dev", "eth0", "onlink")
    outer, inner = listening(h2.socket(), 7000), listening(container(), 80)
    await some_stay_stuck(lab, await crowd(container, outer, (h2.ipv4, 7000)), LEAF)

    command = lab.daemons["agent"].command
    command[command.index("--node=h2")] = "--node=h1"
    del command[command.index("--netns") : command.index("--netns") + 2]
    await lab.add_daemon("agent-h1", command)
    async with lab.operator() as operator:
        await operator.wait_converged(lab.nodes, PATIENCE)
    outward = await crowd(container, outer, (h2.ipv4, 7000))
    inward = await crowd(h2.socket, inner, (h1.ipv4, PUBLISHED))
    await all_escape(lab, outward + inward, LEAF)
