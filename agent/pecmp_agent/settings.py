"""What an agent is asked to do: the operator's settings, and pins and sprays. No I/O."""

from dataclasses import dataclass
from enum import StrEnum
from ipaddress import ip_network
from typing import NamedTuple

from pecmp.errors import InputError
from pecmp.packet import TCP, UDP, Prefix

MAX_MIN_RTO = 0.2  # Linux's own, and the most that it accepts
MAX_PORT = 65535
OVERRIDDEN_DSCP = set(range(1, 64)) - {1, 3, 5, 45, *range(10, 64, 2)} | {18}
"""What --override-dscp replaces: ssh's 2, 4, 8 and 18, and values that name no class of service."""
_PROTOCOLS = {"tcp": TCP, "udp": UDP}


class Mode(StrEnum):
    PIN = "pin"
    SOFT_PIN = "soft_pin"  # given up when the path stops working
    SPRAY = "spray"
    SUBFLOW = "subflow"  # MPTCP: the subflows take the paths in turn


class Match(NamedTuple):
    protocol: int = 0  # 0 for any
    port: int = 0  # at either end


@dataclass(frozen=True)
class Steering:
    """A pin, a spray, or the MPTCP subflows to one host: traffic that takes hop rows.

    It names switches, not selectors, so it keeps its meaning from one version to the next.
    """

    mode: Mode
    destination: str  # a host's name or address
    via: tuple[str, ...] = ()  # switches that the path must cross
    ports: tuple[str, ...] = ()  # if given, the path's exact ports: parallel links differ only so
    match: Match | None = None  # the traffic of an operator's rule; None if sockets ask for it

    def __str__(self) -> str:
        return f"to {self.destination}" + (f" via {', '.join(self.via)}" if self.via else "")


def parse_rule(mode: Mode, text: str) -> Steering:
    """From `to=h2,protocol=udp,port=5201,via=leaf1,via=spine2`."""

    def refuse(cause: str) -> InputError:
        remedy = "write to=HOST[,protocol=tcp|udp][,port=NUMBER][,via=SWITCH]..."
        return InputError.of(f"--{mode} {text!r}: {cause}", remedy)

    fields: dict[str, list[str]] = {key: [] for key in ("to", "protocol", "port", "via")}
    for item in text.split(","):
        key, _, value = (part.strip() for part in item.partition("="))
        if key.lower() not in fields or not value:
            raise refuse(f"{item.strip()!r} is not understood")
        fields[key.lower()].append(value)
    via = tuple(fields.pop("via"))
    if repeated := [key for key, values in fields.items() if len(values) > 1]:
        raise refuse(f"{repeated[0]} is given twice")
    to, protocol, port = ("".join(values) for values in fields.values())
    if not to or (mode is Mode.PIN and not via):
        raise refuse(f"{'via' if to else 'to'} is missing")
    if protocol and protocol.lower() not in _PROTOCOLS:
        raise refuse(f"{protocol!r} is neither tcp nor udp")
    if port and not _is_port(port):
        raise refuse(f"{port!r} is not a port")
    return Steering(mode, to, via, match=Match(_PROTOCOLS.get(protocol.lower(), 0), int(port or 0)))


@dataclass(frozen=True)
class Settings:
    min_rto: float = MAX_MIN_RTO  # seconds; Linux's own leaves every timer alone
    loss_probe: bool = False
    balance: bool = False
    mptcp: bool = False
    override_dscp: bool = False
    prefixes: tuple[Prefix, ...] = ()  # none: the whole fabric
    ports: tuple[range, ...] = ()  # none: all
    rules: tuple[Steering, ...] = ()
    backoff: bool = True  # without it, `balance` waits as long before every move as PLB does

    def __post_init__(self) -> None:
        if not 0 < self.min_rto <= MAX_MIN_RTO:
            cause = f"a minimum RTO of {self.min_rto * 1000:g}ms is out of range"
            raise InputError.of(cause, "give --min-rto a time above 0 and up to 200ms")
        matches = [(rule.destination, rule.match) for rule in self.rules]
        if twice := next((match for match in matches if matches.count(match) > 1), None):
            cause = f"two rules match the same traffic to {twice[0]}"
            raise InputError.of(cause, "drop one, or tell them apart by port or protocol")


def parse_prefix(text: str) -> Prefix:
    try:
        return ip_network(text.strip())
    except ValueError as error:
        raise InputError.of(str(error), "give --prefix a prefix such as 10.1.0.0/16") from None


def parse_ports(text: str) -> range:
    """From `443` or `5000-5999`."""
    ends = [end.strip() for end in text.split("-", 1)]
    if all(map(_is_port, ends)) and (ports := range(int(ends[0]), int(ends[-1]) + 1)):
        return ports
    remedy = f"give --port a number from 1 to {MAX_PORT}, or a range such as 5000-5999"
    raise InputError.of(f"{text!r} is not a port", remedy)


def _is_port(text: str) -> bool:
    return text.isdecimal() and len(text) <= 5 and 1 <= int(text) <= MAX_PORT
