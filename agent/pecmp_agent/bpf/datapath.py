"""Reads and writes one host's BPF maps."""

import os
import socket
import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from operator import or_
from pathlib import Path

from pecmp.errors import PecmpError
from pecmp.packet import Prefix
from pecmp.selectors import BANKS
from pecmp.table import NodeTable
from pecmp_agent.bpf import encoding, structs
from pecmp_agent.bpf.encoding import Entries
from pecmp_agent.bpf.programs import Programs, sees_mptcp
from pecmp_agent.routing import Hops
from pecmp_agent.settings import MAX_MIN_RTO, Settings
from pecmp_runtime import netns
from pecmp_runtime.device import BankLabel, DeviceState
from pecmp_runtime.netlink import Interface

MAX_HOST_ROUTES = 1 << 15

_CLOCK_MONOTONIC_COARSE = 6  # it ticks once a jiffy
_HOST_MIN_RTO = Path("/proc/sys/net/ipv4/tcp_rto_min_us")
_IP_FREEBIND = 15


class Datapath:
    def __init__(self, programs: Programs, settings: Settings) -> None:
        if settings.mptcp and not sees_mptcp():
            remedy = "use a kernel with CONFIG_MPTCP and CONFIG_DEBUG_INFO_BTF, or drop --mptcp"
            raise PecmpError("BPF programs cannot see MPTCP here", remedy=remedy)
        self.maps = programs.maps
        self.programs = programs
        self._host_routes: dict[int, Entries] = {}  # by bank, as written
        earlier = programs.earlier_settings
        jiffy = time.clock_getres(_CLOCK_MONOTONIC_COARSE)
        self._settings = encoding.encode_settings(settings, jiffy)
        self._update_settings(
            netns_cookie=programs.netns_cookie,
            cgroup=os.fsencode(programs.cgroup),
            generation=earlier.generation % 255 + 1,
            selector_dscp=earlier.selector_dscp,
            reserved_dscp=earlier.reserved_dscp,
        )
        self.note_host_timers()
        self.replace("routes", structs.SCOPE, encoding.encode_scope(settings.prefixes))
        if earlier.layout and earlier.rules_digest != self._settings.rules_digest:
            self.drop_steerings({0})  # an earlier daemon's rules must not await the controller
        self._update_live(has_rules=bool(settings.rules))
        programs.attach_to_cgroup()

    def announce_daemon(self) -> socket.socket:
        """While the socket is open, the programs trust what they are told of routes and carrier."""
        with netns.entered(self.programs.namespace):
            token = socket.socket(type=socket.SOCK_DGRAM)
        # Bound, it is looked up without a reference count that all CPUs would share.
        token.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)
        with suppress(OSError):  # some user has taken every port
            token.bind(("127.0.0.1", 0))
        self._write("daemon_socket", 0, structs.index(token.fileno()))
        return token

    def bank(self, bank: int) -> structs.Bank:
        return structs.read(self.maps["banks"], bank, structs.Bank)

    def ifindexes(self, bank: int) -> list[int]:
        """By port; 0 for one that has no interface."""
        record = self.bank(bank)
        return [port.ifindex for port in record.ports[: record.port_count]]

    def state(self) -> DeviceState:
        first, second = map(self.bank, BANKS)
        active = structs.read(self.maps["live"], 0, structs.Live).active
        return DeviceState((_label(first), _label(second)), active - 1 if active else None)

    def fill(self, bank: int, table: NodeTable) -> None:
        """Writes all of a bank but its label, which `finish` adds."""
        self._write("banks", bank, bytes(structs.Bank()))
        for name, entries in encoding.encode_table(bank, table).items():
            self.replace(name, bank, entries)

    def finish(
        self,
        bank: int,
        label: BankLabel,
        table: NodeTable,
        ifindexes: Mapping[str, int],
        enslaved: Collection[str] = (),
    ) -> None:
        """May be repeated on the active bank, when an interface has come or gone."""
        record = encoding.encode_bank(bank, label, table, ifindexes, enslaved)
        if record != self.maps["banks"].lookup(structs.index(bank)):
            self._write("banks", bank, record)

    def note_carrier(self, interfaces: Mapping[str, Interface]) -> None:
        up = {interface.index for interface in interfaces.values() if interface.carrier}
        down = tuple(
            sum(1 << number for number, port in enumerate(ports) if port.ifindex not in up)
            for ports in (self.bank(bank).ports for bank in BANKS)
        )
        self._update_live(down=down)

    def note_routes(self, bank: int, routes: Mapping[Prefix, Sequence[Hops]]) -> None:
        fits = len(routes) <= MAX_HOST_ROUTES
        entries = encoding.encode_host_routes(bank, self.ifindexes(bank), routes if fits else {})
        if entries != self._host_routes.get(bank):
            self.replace("host_routes", bank, entries)
            self._host_routes[bank] = entries
        if not fits:
            cause = f"the host has {len(routes)} routes, so no connection can change its interface"
            raise PecmpError(cause, remedy=f"summarise them into {MAX_HOST_ROUTES} or fewer")

    def note_host_timers(self) -> None:
        if self._settings.min_rto_us:
            microseconds = round(MAX_MIN_RTO * 1e6)
            with netns.entered(self.programs.namespace), suppress(FileNotFoundError):
                microseconds = int(_HOST_MIN_RTO.read_text())
            self._update_settings(host_min_rto_us=microseconds)

    def note_code_points(self, tables: list[NodeTable]) -> None:
        self._update_settings(selector_dscp=reduce(or_, map(encoding.selector_dscp, tables), 0))

    def note_reserved(self, dscp: Collection[int]) -> None:
        self._update_settings(reserved_dscp=sum(1 << one for one in range(64) if one in dscp))

    def set_health(self, *, impaired: bool, marks_erased: bool) -> None:
        self._update_settings(impaired=impaired, marks_erased=marks_erased)

    def activate(self, bank: int) -> None:
        self._update_live(active=bank + 1)

    def clear(self, bank: int) -> None:
        self._write("banks", bank, bytes(structs.Bank()))
        self._host_routes.pop(bank, None)
        for name in encoding.BANKED_MAPS:
            self.replace(name, bank, {})

    def replace(self, name: str, bank: int, entries: Entries) -> None:
        """Makes these the bank's entries in a map. One that stays is never absent."""
        target = self.maps[name]
        if entries:
            target.update_batch(entries)
        own = (key for key in target.keys() if encoding.bank_of(name, key) == bank)  # noqa: SIM118
        if stale := [key for key in own if key not in entries]:
            target.delete_batch(stale)

    def counters(self) -> structs.Counters:
        return structs.read(self.maps["counters"], 0, structs.Counters)

    def options(self, descriptor: int) -> structs.SocketOptions:
        return structs.read(self.maps[structs.OPTIONS_BY_SOCKET], descriptor, structs.SocketOptions)

    def set_options(self, descriptor: int, options: structs.SocketOptions) -> None:
        self._write(structs.OPTIONS_BY_SOCKET, descriptor, bytes(options))
        self._update_live(has_options=True)

    def leave_unmarked(self, descriptor: int) -> None:
        self.set_options(descriptor, structs.SocketOptions(marks_itself=True))

    def drop_steerings(self, ids: Collection[int]) -> None:
        """From both banks. The operator's rules have the id 0."""
        keys, parse = self.maps["steering"].keys(), structs.SteeringKey.from_buffer_copy
        if dropped := [key for key in keys if parse(key).steering_id in ids]:
            self.maps["steering"].delete_batch(dropped)

    def _update_settings(self, **fields: object) -> None:
        if any(getattr(self._settings, name) != value for name, value in fields.items()):
            for name, value in fields.items():
                setattr(self._settings, name, value)
            self._write("settings", 0, bytes(self._settings))

    def _update_live(self, **fields: object) -> None:
        live = structs.read(self.maps["live"], 0, structs.Live)
        for name, value in fields.items():
            setattr(live, name, value)
        self._write("live", 0, bytes(live))

    def _write(self, name: str, index: int, value: bytes) -> None:
        self.maps[name].update(structs.index(index), value)


def _label(bank: structs.Bank) -> BankLabel | None:
    return BankLabel(bank.version, bank.cookie) if bank.version else None
