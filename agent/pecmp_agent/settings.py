"""What an operator chooses for an agent."""

from dataclasses import dataclass
from ipaddress import ip_network

from pecmp.errors import InputError
from pecmp.packet import Prefix
from pecmp_agent.intents import Intent

MAX_MIN_RTO = 0.2  # Linux's own, and the most that it accepts
MAX_PORT = 65535


@dataclass(frozen=True)
class Settings:
    min_rto: float = MAX_MIN_RTO  # seconds
    loss_probe: bool = False
    balance: bool = False
    mptcp: bool = False
    override_dscp: bool = False
    prefixes: tuple[Prefix, ...] = ()  # none: the whole fabric
    ports: tuple[range, ...] = ()  # none: all
    rules: tuple[Intent, ...] = ()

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
    if all(end.isdecimal() and len(end) <= 5 for end in ends):
        first, last = int(ends[0]), int(ends[-1])
        if 1 <= first <= last <= MAX_PORT:
            return range(first, last + 1)
    remedy = f"give --port a number from 1 to {MAX_PORT}, or a range such as 5000-5999"
    raise InputError.of(f"{text!r} is not a port", remedy)
