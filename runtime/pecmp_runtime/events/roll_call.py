"""Lets the controller check that a host's events reach it.

A broker drops what its access rules forbid without a word. So the controller calls the roll over
gRPC, and the agent answers through the broker, with a message that holds no events.
"""

from collections.abc import Callable

from pecmp.errors import PecmpError

NO_BROKER = "its agent has no broker"

voices: list[Callable[[str], None]] = []
"""The publishers that run in this process. An agent has one, or none."""


def answer(node: str) -> None:
    if not voices:
        raise PecmpError(NO_BROKER)
    for voice in voices:
        voice(node)
