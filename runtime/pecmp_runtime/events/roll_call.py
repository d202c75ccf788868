"""Lets the controller check that a host's events reach it.

A broker drops what its access rules forbid without a word. So the controller calls the roll over
gRPC, and the agent answers through the broker, with a message that holds no events.
"""

from collections.abc import Callable

from pecmp.errors import PecmpError

NO_BROKER = "its agent has no broker"

Answer = Callable[[str], None]
"""Answers for the host of that name, as `Publisher.answer_roll_call` does."""


def without_broker(node: str) -> None:
    raise PecmpError(NO_BROKER)
