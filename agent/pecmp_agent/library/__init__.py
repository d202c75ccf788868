"""Path control for applications. Nothing here needs root. Start at `blocking.py`."""

from pecmp_agent.client import AgentUnavailable, ConnectionInfo
from pecmp_agent.library.asynchronous import AsyncAgent, AsyncRoute
from pecmp_agent.library.blocking import Agent, Path, PathLost, Route
from pecmp_agent.library.watchdog import Watchdog

__all__ = [
    "Agent",
    "AgentUnavailable",
    "AsyncAgent",
    "AsyncRoute",
    "ConnectionInfo",
    "Path",
    "PathLost",
    "Route",
    "Watchdog",
]
