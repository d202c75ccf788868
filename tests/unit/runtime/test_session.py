import asyncio
from contextlib import aclosing, suppress

from pecmp_runtime.controllers import Controllers
from pecmp_runtime.endpoint import Endpoint, Unreachable
from pecmp_runtime.identity import Identity, Role
from pecmp_runtime.node.session import NodeSession


async def test_a_session_stops_even_if_grpc_turns_the_cancellation_into_an_error(tmp_path):
    calls = []

    async def converse(channel):
        calls.append(asyncio.Event())
        assert len(calls) == 1, "it called again"
        with suppress(asyncio.CancelledError):
            await calls[0].wait()
        raise Unreachable("the controller went away at that very moment")

    async with aclosing(Controllers(Endpoint(f"unix:{tmp_path.parent}/none"))) as controllers:
        session = NodeSession(Identity(Role.AGENT, "h1"), None, controllers)
        session._converse = converse
        running = asyncio.create_task(session.run())
        await asyncio.sleep(0)
        running.cancel()
        await asyncio.wait([running], timeout=30)
    assert running.cancelled()
