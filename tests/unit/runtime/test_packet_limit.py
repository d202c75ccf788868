"""The bound on an MQTT packet rests on paho's insides, for want of a setting. This pins them."""

import asyncio
import tracemalloc

import pytest

from pecmp_lab.waiting import until
from pecmp_runtime.events import Broker, client, form

HUGE = 2**24


def publication(topic, size):
    """All but the payload."""
    left, head = 2 + len(topic) + size, b"\x30"
    while left:
        left, digit = divmod(left, 128)
        head += bytes([digit | 128 * bool(left)])
    return head + len(topic).to_bytes(2) + topic.encode()


async def broker_without_a_limit(reader, writer):
    async def packet():
        _, size = await reader.readexactly(2)
        return await reader.readexactly(size)

    await packet()
    writer.write(b"\x20\x02\0\0")  # connected
    writer.write(b"\x90\x03" + (await packet())[:2] + b"\0")  # subscribed
    topic, small = form.topic("pecmp", "h1"), form.encode("h1", ())
    writer.write(publication(topic, HUGE))
    for _ in range(HUGE // 2**16):
        writer.write(bytes(2**16))
        await writer.drain()
    writer.write(publication(topic, len(small)) + small)
    await reader.read(1)
    writer.close()


@pytest.mark.parametrize("limited", [True, False])
async def test_a_huge_message_is_counted_without_being_kept(tmp_path_factory, monkeypatch, limited):
    if not limited:
        monkeypatch.setattr(client, "_limit_packets", lambda paho: None)
    path, heard = tmp_path_factory.mktemp("s") / "broker", []
    subscriber = client.Subscriber(Broker(path), lambda events: None)
    subscriber.on_message = heard.append
    async with await asyncio.start_unix_server(broker_without_a_limit, path):
        tracemalloc.start()
        running = asyncio.create_task(subscriber.run())
        try:
            await until(lambda: heard or running.done(), "the message after the huge one")
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
            running.cancel()
            [outcome] = await asyncio.gather(running, return_exceptions=True)
    assert (heard, subscriber.malformed) == (["h1"], 1), outcome
    assert (peak < HUGE / 4) == limited, "paho reads in a new way; mend `_limit_packets`"
