"""What a rotor node counts."""

from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum


class Reroute(StrEnum):
    MISSED = "missed"  # the circuit's slice was over or full
    FAILED = "failed"  # the circuit has failed, or led elsewhere


class Drop(StrEnum):
    REROUTE_LIMIT = "reroute_limit"
    NO_PATH = "no_path"
    BUFFER = "buffer"
    MALFORMED = "malformed"
    LINK = "link"


@dataclass
class Counters:
    packets: Counter[tuple[int, int]] = field(default_factory=Counter)  # by bucket and hops
    bytes: Counter[tuple[int, int]] = field(default_factory=Counter)
    waited: Counter[int] = field(default_factory=Counter)  # by bucket
    reroutes: Counter[Reroute] = field(default_factory=Counter)
    drops: Counter[Drop] = field(default_factory=Counter)
    backups: int = 0
    sent: int = 0
    late_ns: int = 0
    failed_circuits: int = 0
