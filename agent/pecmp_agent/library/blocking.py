"""The library for plain sockets."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import cycle
from os import PathLike
from typing import Any

from pecmp.errors import InputError, PecmpError
from pecmp_agent.client import AgentClient, ConnectionInfo, Socket


@dataclass(frozen=True, slots=True)
class Path:
    nodes: tuple[str, ...]  # both hosts included
    ports: tuple[str, ...]  # by which each node but the last is left


class PathLost(PecmpError):
    """The fabric has no such path now. Packets take ordinary rows until it is back."""


class Route:
    """What a socket was told to do. The agent keeps it true across updates of the fabric."""

    def __init__(self, client: AgentClient, steering: dict[str, Any]) -> None:
        self._client, self._steering = client, steering

    def paths(self) -> list[Path]:
        """The paths in use now: one for a pin. Raises PathLost if there is none."""
        if paths := _paths(self._client.call("steered", **self._steering)):
            return paths
        via = f" via {', '.join(self._steering['via'])}" if self._steering["via"] else ""
        raise PathLost(f"no path in service leads to {self._steering['destination']}{via} any more")


class Agent:
    """This host's agent. Each call is one local round trip, and governs what the socket sends.

    `to` is a host's name or address; it may be left out for a connected socket.
    """

    def __init__(self, netns: str | PathLike[str] | None = None) -> None:
        self._client = AgentClient(netns)

    def repath(self, sock: Socket) -> None:
        """Moves a TCP or UDP socket off its path, from its next packet on."""
        self._client.call("repath", sock)

    def info(self, sock: Socket) -> ConnectionInfo | None:
        """What has happened to the socket; None if the agent has nothing to do with it."""
        return self._client.connection(sock)

    def paths(self, to: str) -> list[Path]:
        """The paths that can be named, ordered so that the first few overlap least."""
        return _paths(self._client.call("paths", destination=to))

    def pin(self, sock: Socket, via: str | Iterable[str] | Path, to: str | None = None) -> Route:
        """Holds the socket to one path through these switches, even if that path drops it."""
        if isinstance(via, Path):
            return self._steer(sock, "pin", to, via.nodes[1:-1], via.ports)
        return self._steer(sock, "pin", to, via)

    def spray(self, sock: Socket, to: str | None = None, via: str | Iterable[str] = ()) -> Route:
        """Sends the socket's packets over each path in turn, or each through these switches."""
        return self._steer(sock, "spray", to, via)

    def disjoint(self, socks: Sequence[Socket], to: str | None = None) -> list[Route]:
        """Gives sockets to one host paths that share as little as the fabric allows.

        A connection whose path dies gives it up and fails over like any other.
        """
        offers = [_paths(self._client.call("paths", sock, destination=to)) for sock in socks]
        if not all(offers):
            raise InputError.of("the fabric has no hop rows to that host", "set policy.hop")
        if len({paths[0].nodes[-1] for paths in offers}) > 1:
            raise InputError.of("the sockets lead to different hosts", "make a group for each")
        return [
            self._steer(sock, "soft_pin", to, path.nodes[1:-1], path.ports)
            for sock, path in zip(socks, cycle(offers[0] if offers else ()))
        ]

    def release(self, sock: Socket) -> None:
        """Ends a pin or a spray."""
        self._client.call("release", sock)

    def _steer(
        self,
        sock: Socket,
        mode: str,
        to: str | None,
        via: str | Iterable[str],
        ports: Sequence[str] = (),
    ) -> Route:
        switches = [via] if isinstance(via, str) else list(via)
        steering: dict[str, Any] = {"mode": mode, "via": switches, "ports": ports}
        steering["destination"] = self._client.call("steer", sock, destination=to, **steering)
        return Route(self._client, steering)


def _paths(reply: list[dict[str, Any]]) -> list[Path]:
    return [Path(tuple(path["nodes"]), tuple(path["ports"])) for path in reply]
