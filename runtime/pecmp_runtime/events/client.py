"""Publishing and following events. Neither ever makes its caller wait for the broker."""

import asyncio
import logging
import random
import secrets
from collections import Counter, deque
from collections.abc import Callable, Iterable
from itertools import groupby
from pathlib import Path
from typing import Any

import aiomqtt
from paho.mqtt.client import Client as Paho

from pecmp.errors import PecmpError
from pecmp_runtime.events import form
from pecmp_runtime.events.broker import Broker
from pecmp_runtime.events.form import Event
from pecmp_runtime.logs import get_logger

log = get_logger(__name__)

QUEUED_EVENTS = 10_000
QUEUED_MESSAGES = 256
_GATHER = 0.01  # after a message, so that a burst travels in a few large ones
_FIRST_BACKOFF, _MAX_BACKOFF = 0.05, 2.0
_TIMEOUT = 5.0
_KEEPALIVE = 10
_MAX_PACKET_BYTES = form.MAX_PAYLOAD_BYTES + 2**17  # with room for any topic

# The library would log each failed attempt and each dropped message; both are counted here.
_SILENT = logging.Logger("aiomqtt", logging.CRITICAL)


class BrokerError(PecmpError):
    """The broker cannot be reached, or refuses."""


class _Client:
    def __init__(self, broker: Broker) -> None:
        self.broker = broker
        self.connected = False
        self.on_change: Callable[[bool], None] = lambda connected: None
        self._ever_connected = False

    async def run(self, *, fail_at_first: bool = False) -> None:
        """Stays connected until cancelled. With `fail_at_first`, a first failure is raised."""
        if self.broker.exposes_password:
            log.warning("no TLS: the password travels in the clear", broker=str(self.broker))
        backoff, last_cause = _FIRST_BACKOFF, ""
        while True:
            try:
                async with self._open() as client:
                    await self._work(client)
            except aiomqtt.MqttError as error:
                cause = str(error.__cause__ or error)
            _honour_cancellation()
            if fail_at_first and not self._ever_connected:
                raise BrokerError(
                    f"cannot use the broker at {self.broker} ({cause})",
                    remedy="check that it runs, and the user, password and certificates",
                )
            if self.connected:
                backoff, last_cause = _FIRST_BACKOFF, ""
                self._set_connected(False)
            if cause != last_cause:
                log.warning("no broker; failover goes on", broker=str(self.broker), cause=cause)
            await asyncio.sleep(backoff * random.uniform(0.5, 1))
            backoff, last_cause = min(2 * backoff, _MAX_BACKOFF), cause

    async def _work(self, client: aiomqtt.Client) -> None:
        """Ends only by an error."""
        raise NotImplementedError

    def _set_connected(self, connected: bool) -> None:
        self.connected, self._ever_connected = connected, True
        if connected:
            log.info("connected to the broker", broker=str(self.broker))
        self.on_change(connected)

    def _open(self, **options: Any) -> aiomqtt.Client:
        broker = self.broker.renewed()
        if isinstance(broker.address, Path):
            options |= {"hostname": str(broker.address), "transport": "unix"}
        else:
            options |= {"hostname": broker.address.host, "port": broker.address.port}
        client = aiomqtt.Client(
            identifier=f"pecmp{secrets.token_hex(8)}",
            username=broker.user,
            password=broker.password,
            tls_context=broker.tls,
            timeout=_TIMEOUT,
            keepalive=_KEEPALIVE,
            logger=_SILENT,
            **options,
        )
        _limit_packets(client._client)
        return client


class Publisher(_Client):
    """Sends each event at least once, unless newer ones push it out of the queue."""

    def __init__(self, broker: Broker, capacity: int = QUEUED_EVENTS) -> None:
        super().__init__(broker)
        self.published: Counter[str] = Counter()  # by node
        self.dropped: Counter[str] = Counter()
        self._queue: deque[Event] = deque()
        self._capacity = capacity
        self._unconfirmed: deque[list[Event]] = deque()  # messages, taken from the queue
        self._called: set[str] = set()  # nodes that owe an answer to a roll call
        self._more = asyncio.Event()

    def publish(self, events: Iterable[Event]) -> None:
        self._queue.extend(events)
        while len(self._queue) > self._capacity:
            self.dropped[self._queue.popleft().node] += 1
        self._more.set()

    def answer_roll_call(self, node: str) -> None:
        self._called.add(node)
        self._more.set()

    async def _work(self, client: aiomqtt.Client) -> None:
        self._set_connected(True)
        # Nothing is subscribed to, but waiting for a message is how to notice a lost connection.
        tasks = asyncio.create_task(self._send(client)), asyncio.create_task(_idle(client))
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        done.pop().result()

    async def _send(self, client: aiomqtt.Client) -> None:
        while True:
            while self._unconfirmed:
                events = self._unconfirmed[0]
                node = events[0].node
                await client.publish(
                    form.topic(self.broker.prefix, node), form.encode(node, events), qos=1
                )
                self.published[node] += len(self._unconfirmed.popleft())
                _honour_cancellation()
            while self._called:
                node = self._called.pop()
                await client.publish(form.topic(self.broker.prefix, node), form.encode(node, ()))
                _honour_cancellation()
            if not self._queue:
                await asyncio.sleep(_GATHER)
            while not (self._queue or self._called):
                self._more.clear()
                await self._more.wait()
            taken = [self._queue.popleft() for _ in range(min(len(self._queue), form.MAX_EVENTS))]
            taken.sort(key=lambda event: event.node)
            self._unconfirmed.extend(list(own) for _, own in groupby(taken, lambda e: e.node))


class Subscriber(_Client):
    """Calls `handle` with the events of each message, from any node."""

    def __init__(
        self, broker: Broker, handle: Callable[[list[Event]], None], capacity: int = QUEUED_MESSAGES
    ) -> None:
        super().__init__(broker)
        self.received = 0  # events
        self.malformed = 0  # messages
        self.dropped = 0  # messages that found the queue full
        self.on_message: Callable[[str], None] = lambda node: None  # even one without events
        self._handle = handle
        self._capacity = capacity
        self._backlog: deque[aiomqtt.Message] = deque()

    def _open(self, **options: Any) -> aiomqtt.Client:
        admit = self._admit

        class Doorbell(asyncio.Queue[aiomqtt.Message]):
            """aiomqtt yields messages more slowly than it reads them, so they bypass it."""

            def put_nowait(self, message: aiomqtt.Message) -> None:
                admit(message)
                if self.empty():
                    super().put_nowait(message)

        return super()._open(queue_type=Doorbell, **options)

    def _admit(self, message: aiomqtt.Message) -> None:
        if len(message.payload) > form.MAX_PAYLOAD_BYTES:
            self.malformed += 1
        elif len(self._backlog) >= self._capacity:
            self.dropped += 1
        else:
            self._backlog.append(message)

    async def _work(self, client: aiomqtt.Client) -> None:
        wanted = form.topic(self.broker.prefix)
        answers: Any = await client.subscribe(wanted)
        _honour_cancellation()
        if answers[0].is_failure:
            raise aiomqtt.MqttError(f"not allowed to subscribe to {wanted}")
        self._set_connected(True)
        async for _ in client.messages:
            while self._backlog:
                self._deliver(self._backlog.popleft())

    def _deliver(self, message: aiomqtt.Message) -> None:
        try:
            events = form.decode(self.broker.prefix, message.topic.value, message.payload)
        except form.MalformedError as error:
            self.malformed += 1
            log.debug("malformed event", topic=message.topic.value[:200], cause=str(error))
        else:
            self.received += len(events)
            self.on_message(form.node_of(message.topic.value))
            self._handle(events)


def _limit_packets(paho: Paho) -> None:
    """MQTT 3.1.1 lets a broker send 256 MB at once, and the library would buffer it all.

    Neither the library nor that version has a limit, so this reaches inside paho. pyproject.toml
    allows only versions that pass test_packet_limit.py.

    The rest of a long packet is read and thrown away. Hanging up would not do: if the message is
    retained, it comes again. What is kept is too long for the form, so it counts as malformed.
    """
    receive = paho._sock_recv

    def receive_some(bufsize: int) -> bytes:
        del paho._in_packet["packet"][_MAX_PACKET_BYTES:]
        return bytes(receive(min(bufsize, _MAX_PACKET_BYTES)))

    paho._sock_recv = receive_some  # type: ignore[method-assign]


async def _idle(client: aiomqtt.Client) -> None:
    async for _ in client.messages:
        pass


def _honour_cancellation() -> None:
    """aiomqtt can swallow one: when an answer comes with it, or when disconnecting times out."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError
