"""An unmodified Redis server and its clients ride out a silent leaf failure. Needs root."""

from pathlib import Path

import pytest

from pecmp_lab import Blackhole

FABRIC = Path(__file__).parent / "fabrics/leaf-spine.yaml"


@pytest.mark.asyncio
async def test_workers_get_every_job_despite_a_dead_leaf(start_lab):
    lab = await start_lab(FABRIC)
    client, server = lab["h1"], lab["h2"]
    server.spawn("redis-server", "--protected-mode", "no", "--save", "")
    await server.wait_listening(6379)
    workers = client.spawn("redis-benchmark", "-h", "h2", "-c", 64, "-n", 1000, "BLPOP", "jobs", 0)
    while "blocked_clients:64" not in (await server.run("redis-cli", "INFO")).stdout:
        assert workers.returncode is None, workers.stderr

    fault = await lab.inject(Blackhole("leaf1"))
    await server.run("redis-cli", "RPUSH", "jobs", *range(1000))

    assert await workers.wait(timeout=60) == 0
    assert fault.victims(), "no connection crossed the leaf"
