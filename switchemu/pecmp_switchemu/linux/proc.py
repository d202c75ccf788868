"""A namespace's settings and statistics, as /proc shows them."""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from pecmp.errors import PecmpError
from pecmp_runtime.netns import entered
from pecmp_switchemu.datapath import Counters, Drop

_SETTINGS = Path("/proc/sys/net")
_STATISTICS = Path("/proc/thread-self/net")
_SENT_BYTES, _SENT_PACKETS = 8, 9  # columns of `dev`
_DROPS = {
    Drop.NO_ROUTE: ("IpExtInNoRoutes", "Ip6InNoRoutes"),
    Drop.TOO_BIG: ("IpFragFails", "Ip6InTooBigErrors"),
    Drop.TTL_EXPIRED: ("IcmpOutTimeExcds", "Icmp6OutTimeExcds"),
}
_ERRORS_SENT = (
    *(f"{icmp}Out{kind}" for icmp in ("Icmp", "Icmp6") for kind in ("DestUnreachs", "TimeExcds")),
    "Icmp6OutPktTooBigs",
)


def read_settings(namespace: str | None, keys: Iterable[str]) -> dict[str, int]:
    """Without those that this kernel lacks, or whose interface is absent."""
    found = {}
    with entered(namespace):
        for key in keys:
            with suppress(FileNotFoundError):
                found[key] = int((_SETTINGS / key).read_text())
    return found


def write_settings(namespace: str | None, settings: Mapping[str, int]) -> None:
    with entered(namespace):
        for key, value in settings.items():
            try:
                (_SETTINGS / key).write_text(str(value))
            except OSError as error:
                cause = f"cannot set net/{key} to {value}: {error.strerror}"
                raise PecmpError(cause, remedy="set it yourself, with sysctl") from None


def read_counters(namespace: str | None, ports: Collection[str]) -> Counters:
    """They cover the router's own traffic too, and count from when the kernel began to."""
    with entered(namespace):
        dev, snmp, netstat, snmp6 = (
            (_STATISTICS / name).read_text().splitlines()
            for name in ("dev", "snmp", "netstat", "snmp6")
        )
    counters = Counters()
    for line in dev[2:]:
        name, _, columns = line.strip().partition(":")
        if name in ports:
            counters.bytes[name] = int(columns.split()[_SENT_BYTES])
            counters.packets[name] = int(columns.split()[_SENT_PACKETS])
    values = dict(map(str.split, snmp6))
    for heading, row in zip((snmp + netstat)[::2], (snmp + netstat)[1::2], strict=True):
        group, *names = heading.split()
        values |= {group[:-1] + n: v for n, v in zip(names, row.split()[1:], strict=True)}
    for reason, own in _DROPS.items():
        counters.drops[reason] = sum(int(values[name]) for name in own)
    counters.icmp_sent = sum(int(values[name]) for name in _ERRORS_SENT)
    return counters
