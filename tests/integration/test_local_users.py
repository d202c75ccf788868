"""No unprivileged user can stall the agent, stand in for it, keep it down or starve another."""

import asyncio
import os
import socket
import sys
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from pecmp_agent.api.callers import MAX_CALLS_PER_USER
from pecmp_agent.ledger import ROUTES_PER_USER
from pecmp_agent.library import Agent
from pecmp_lab.waiting import PATIENCE, until
from pecmp_runtime.daemon import MAX_HTTP_CLIENTS
from tests.integration import local_user
from tests.integration.connections import CALM, LEAF_SPINE, restart_agent
from tests.support import pecmp

ANOTHER_USER = 65533
PINNED = "h1 tor1 leaf2 tor2 h2\ndone\n"
IN_A_CLOSE = "sk_stream_wait_close", "wait_woken", "request_wait_answer"


@pytest.fixture
async def lab(shared_lab):
    return await shared_lab(LEAF_SPINE, **CALM)


async def as_user(lab, *arguments, uid=local_user.NOBODY):
    environment = os.environ | {"TEST_UID": str(uid)}
    process = lab["h1"].spawn(sys.executable, local_user.__file__, *arguments, env=environment)
    await until(lambda: "done" in process.stdout or process.stderr, f"the user's {arguments[0]}")
    assert not process.stderr
    return process


def blocked_threads(pid):
    def is_blocked(thread):
        try:
            return (thread / "wchan").read_text() in IN_A_CLOSE
        except OSError:
            return False

    return [int(one.name) for one in Path(f"/proc/{pid}/task").iterdir() if is_blocked(one)]


async def routes(lab):
    return (await lab.metrics("agent")).total("pecmp_agent_steerings", node="h1")


@pytest.mark.parametrize(
    "trick", ["lingering_socket", "surplus_descriptors", "unread_message", "flood", "fuse_file"]
)
async def test_a_descriptor_that_blocks_holds_up_only_its_sender(lab, trick, tmp_path):
    if trick == "fuse_file" and not os.path.exists("/dev/fuse"):
        pytest.skip("the kernel lacks FUSE")
    (file := tmp_path / "file").touch()
    pid = lab.daemons["agent"].pid
    before = len(os.listdir(f"/proc/{pid}/fd"))
    lab.daemons["agent"].pause()  # so that the user has closed its own copy first
    try:
        user = await as_user(lab, trick, *[file] * (trick == "fuse_file"))
    finally:
        lab.daemons["agent"].resume()
    try:
        await until(lambda: blocked_threads(pid), "the close to block")
        with lab["h1"].socket() as sock:
            Agent(lab["h1"].netns).repath(sock)
        async with lab.operator() as operator:
            await operator.drain("leaf1")
            await operator.undrain("leaf1")
            await operator.wait_converged(lab.nodes, PATIENCE)
        assert len(os.listdir(f"/proc/{pid}/fd")) < before + 2 * MAX_CALLS_PER_USER
        assert blocked_threads(pid) not in ([], [pid])  # the control: it blocks all the while
    finally:
        user.kill()
    await until(lambda: not blocked_threads(pid), "the close to end with its user")


async def test_idle_clients_do_not_keep_a_scrape_out(lab):
    daemon = lab.daemons["agent"]
    url = urlsplit(daemon.metrics_url)
    with ExitStack() as stack:
        oldest, *_ = (
            stack.enter_context(socket.create_connection((url.hostname, url.port), PATIENCE))
            for _ in range(MAX_HTTP_CLIENTS + 1)
        )
        assert oldest.recv(1) == b""
        assert (await lab.metrics("agent")).total("pecmp_agent_version")


async def test_a_squatter_neither_keeps_the_agent_down_nor_stands_in_for_it(start_lab):
    lab = await start_lab(LEAF_SPINE, **CALM)
    agent = lab.daemons["agent"]
    await agent.stop()
    squatter = await as_user(lab, "squat", 9462)
    command = [*agent.command, "--metrics", "127.0.0.1:9462"]
    await lab.add_daemon("inside", lab["h1"].command(*command))
    async with lab.operator() as operator:
        await operator.wait_converged(lab.nodes, PATIENCE)
    log = lab.daemons["inside"].log
    assert "another user holds the daemon's usual socket" in log
    assert "another user has the metrics port" in log
    assert (await as_user(lab, "pin")).stdout == PINNED  # even the squatter's user finds root's
    squatter.kill()
    assert "an agent already runs" in pecmp(*agent.command[4:], "--detach", code=1).stderr


async def test_each_user_has_a_quota_of_routes_which_closing_frees(start_lab):
    lab = await start_lab(LEAF_SPINE, **CALM)
    hoard = "hoard", "h2", lab["h2"].ipv4, lab["h2"].ipv6
    hoarder, agent = await as_user(lab, *hoard), Agent(lab["h1"].netns)
    assert hoarder.stdout.startswith(f"{ROUTES_PER_USER} h1 has no room for more")
    assert (await as_user(lab, "pin", uid=ANOTHER_USER)).stdout == PINNED
    with lab["h1"].socket(type=socket.SOCK_DGRAM) as sock:
        agent.pin(sock, "leaf1", to=lab["h2"].ipv6)
        route = agent.pin(sock, "leaf3", to=lab["h2"].ipv6)
        hoarder.kill()
        async with asyncio.timeout(PATIENCE):
            while await routes(lab) != 2:
                await asyncio.sleep(0.1)

        # A daemon that has not seen the sockets looks for them when it needs the room.
        sock.bind(("", 0))
        hoarder = await as_user(lab, *hoard)
        await restart_agent(lab)
        hoarder.kill()
        assert (await as_user(lab, "pin", lab["h2"].ipv6)).stdout == PINNED
        assert await routes(lab) == 3
        assert route.paths()[0].nodes[2] == "leaf3"
