"""Keeps the kernel's routes and rules what the banks call for, whatever else changes.

There is one way to change them: alter what is wanted, read back what is installed, and write the
difference. So staging, adopting, repairing and detaching are the same step. Only a change of the
main table or of a carrier, which must be followed at once, is written without reading back first.
"""

import asyncio
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import replace

from pecmp import fib
from pecmp.errors import PecmpError
from pecmp.fib import Match
from pecmp.table import NodeTable
from pecmp_runtime.device import BankLabel, DeviceState
from pecmp_runtime.logs import get_logger
from pecmp_runtime.netlink import MAIN_TABLE, Netlink
from pecmp_runtime.netns import entered
from pecmp_switchemu.datapath import COUNTED_ROWS, Counters, LinuxOptions, Routing
from pecmp_switchemu.linux import proc
from pecmp_switchemu.linux.bank import Bank, translate
from pecmp_switchemu.linux.nftables import Code, Nftables
from pecmp_switchemu.linux.routes import Change, MainTable
from pecmp_switchemu.linux.rtnetlink import Rtnetlink
from pecmp_switchemu.linux.rules import Rule, rule_changes
from pecmp_switchemu.linux.saved import Saved, StateFile
from pecmp_switchemu.ports import Port

log = get_logger(__name__)

_STRICT = 1  # as a value of rp_filter
_DISCARD_RULES = [Rule(bits, fib.DISCARD_PRIORITY, fib.DISCARD_TABLE) for bits in (32, 128)]


class LinuxDatapath:
    def __init__(
        self, node: str, namespace: str | None, netlink: Netlink, options: LinuxOptions
    ) -> None:
        self._node, self._namespace, self._netlink = node, namespace, netlink
        self._routing = options.routing
        self._file = StateFile(options.state_dir, namespace)
        self._saved = self._file.load()
        self._main = MainTable()
        self._carriers: dict[str, int] = {}
        self._returns: list[Rule] = []
        self._refused: list[str] = []
        self._nftables: Nftables | None = None
        with ExitStack() as stack:
            with entered(namespace):
                self._kernel = stack.enter_context(closing(Rtnetlink()))
                with suppress(OSError):  # this kernel has none
                    self._nftables = stack.enter_context(closing(Nftables()))
            try:
                self._has_dscp_rules = self._kernel.has_dscp_rules()
            except OSError as error:
                remedy = "run it as root, on a kernel with policy routing"
                cause = f"cannot add a routing rule on {node}: {error.strerror}"
                raise PecmpError(cause, remedy=remedy) from None
            self._reconcile()
            self._sockets = stack.pop_all()
        asyncio.get_running_loop().add_reader(self._kernel, self._follow)
        if self._active:
            log.info("adopted", node=node, version=self._active.label.version)

    def state(self) -> DeviceState:
        first, second = (bank.label if bank else None for bank in self._saved.banks)
        return DeviceState((first, second), self._saved.active)

    def adopted_ports(self) -> list[Port]:
        return [Port(spec) for bank in self._banks for spec in bank.table.ports]

    def check(self, table: NodeTable) -> None:
        translate(table)

    def set_ports(self, ports: Mapping[str, Port]) -> None:
        self._follow()

    def repair(self, ports: Mapping[str, Port]) -> list[PecmpError]:
        self._follow()
        if self._refused:
            self._reconcile()
        else:  # neither nftables nor the settings announce a change
            self._refused = self._write_rules()
        problems = [self._refusal()] if self._refused else []
        if bank := self._active:
            try:
                self._write_settings(bank)
            except PecmpError as error:
                problems.append(error)
            problems += [*self._hash_problems(bank), *bank.problems()]
        return problems

    def write(self, bank: int, label: BankLabel, table: NodeTable) -> None:
        if self.state().banks[bank] != label:
            self.clear(bank)
            self._change(banks=self._with(bank, Bank(bank, label, table)))

    def activate(self, bank: int) -> None:
        if bank != self._saved.active and (staged := self._saved.banks[bank]):
            self._write_settings(staged)
            self._change(active=bank)

    def clear(self, bank: int) -> None:
        if self._saved.banks[bank]:
            self._saved.banks = self._with(bank, None)
            self._file.store(self._saved)
            self._reconcile()

    def counters(self) -> Counters:
        ports = {port.name for bank in self._banks for port in bank.table.ports}
        counters = proc.read_counters(self._namespace, ports)
        with suppress(OSError):  # without nftables, rows go uncounted
            for selector, packets in self._nftables.rows().items() if self._nftables else ():
                counters.rows[min(selector, COUNTED_ROWS)] += packets
        return counters

    def detach(self) -> None:
        """Removes all that any daemon installed, and gives the hash its old settings."""
        saved, self._saved = self._saved, Saved()
        self._reconcile()
        if self._refused:
            raise self._refusal()
        proc.write_settings(self._namespace, saved.settings)
        self._file.remove()

    async def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._kernel)
        self._sockets.close()

    @property
    def _banks(self) -> list[Bank]:
        return [bank for bank in self._saved.banks if bank]

    @property
    def _active(self) -> Bank | None:
        return None if self._saved.active is None else self._saved.banks[self._saved.active]

    @property
    def _follows(self) -> bool:
        if self._routing is Routing.AUTO:
            return self._saved.seen_daemon
        return self._routing is Routing.FOLLOW

    def _with(self, number: int, bank: Bank | None) -> list[Bank | None]:
        return [bank if n == number else other for n, other in enumerate(self._saved.banks)]

    def _change(self, **changes: object) -> None:
        """All of it takes effect and is saved, or none."""
        before, self._saved = self._saved, replace(self._saved, **changes)  # type: ignore[arg-type]
        try:
            self._reconcile()
            if self._refused:  # a port may have gone down meanwhile
                self._reconcile()
            if self._refused:
                raise self._refusal()
            self._file.store(self._saved)
        except PecmpError:
            self._saved = before
            self._reconcile()
            raise

    def _follow(self) -> None:
        news = self._kernel.read_news(self._main)
        if news.unsure or self._main.has_daemon > self._saved.seen_daemon:
            if (carriers := self._read_carriers()) != self._carriers:
                self._kernel.change_routes(self._rebuild(carriers))
            self._reconcile()
        elif news.changed and self._follows:
            changes = [change for bank in self._banks for change in bank.update(news.changed)]
            if self._kernel.change_routes(changes):
                self._reconcile()
            elif self._return_rules() != self._returns:
                self._refused += self._write_rules()

    def _reconcile(self) -> None:
        self._kernel.read_news(self._main)  # all that it tells of is read below
        # Links first: their dump waits for a change that is announced but not yet complete.
        carriers = self._read_carriers()
        self._main, installed = self._kernel.read_routes()
        if self._main.has_daemon and not self._saved.seen_daemon:
            self._note_daemon()
        self._rebuild(carriers)
        wanted = [route for bank in self._banks for route in bank.routes()]
        if not self._follows:
            wanted += {route for bank in self._banks for route in bank.discards()}
        missing = [route for route in wanted if installed.pop(route[:2], None) != route.target]
        # No rule ever leads to a table that is half filled or half emptied.
        self._refused = self._kernel.change_routes(missing)
        self._refused += self._write_rules()
        self._refused += self._kernel.change_routes([Change(*place, None) for place in installed])

    def _note_daemon(self) -> None:
        self._saved.seen_daemon = True
        if self._routing is Routing.AUTO:
            log.info("a routing daemon owns the main table; following it", node=self._node)
        if self._banks:
            with suppress(PecmpError):  # the next change of a bank reports it
                self._file.store(self._saved)

    def _read_carriers(self) -> dict[str, int]:
        return {name: one.index for name, one in self._netlink.interfaces().items() if one.carrier}

    def _rebuild(self, carriers: dict[str, int]) -> list[Change]:
        self._carriers = carriers
        main = self._main if self._follows else None
        return [change for bank in self._banks for change in bank.rebuild(carriers, main)]

    def _write_rules(self) -> list[str]:
        """New rules go behind the old, so each packet meets either the old or the new."""
        matches = {bank: self._match(bank) for bank in self._banks}
        unmarked = self._active.unmarked_rules() if self._active and not self._follows else []
        # To the table that takes the rest, no other rule leads: a deletion would mix them up.
        rest = {rule.table for rule in unmarked}
        rows = [r for bank, match in matches.items() for r in bank.rules(match)]
        self._returns = self._return_rules()
        rows = [rule for rule in rows if rule.table not in rest]
        tiers = self._returns, rows, unmarked, _DISCARD_RULES if unmarked else ()
        added, deleted = rule_changes(self._kernel.read_rules(), tiers)
        refused = self._kernel.change_rules(added, add=True)
        refused += self._write_nftables(matches)
        return refused + self._kernel.change_rules(deleted, add=False)

    def _return_rules(self) -> list[Rule]:
        """A packet that comes in by a next hop of its own, routing has sent back.

        It goes on by the main table, so rows that no daemon keeps up cannot send it round again.
        """
        onward = [ports for bank in self._banks for ports in bank.onward_ports() if self._follows]
        ports = sorted(set.intersection(*onward)) if onward else []
        priority = fib.RULE_PRIORITY
        return [Rule(bits, priority, MAIN_TABLE, port=port) for port in ports for bits in (32, 128)]

    def _write_nftables(self, matches: Mapping[Bank, Match]) -> list[str]:
        codes = [
            Code(code, bank.by_label, selector, (bank.first_table + n) * (match is Match.FWMARK))
            for bank, match in matches.items()
            for code, selector, n in bank.fib.codes(bank.number)
        ]
        reason: str | None = "this kernel has no nftables"
        try:
            if self._nftables:
                self._nftables.install(codes if matches else None)
                return []
        except OSError as error:
            reason = error.strerror
        return [f"the nftables rules that mark packets: {reason}"] * any(c.mark for c in codes)

    def _match(self, bank: Bank) -> Match:
        """A strict reverse-path check would look its route up by the packet's DSCP value too."""
        if bank.by_label or not self._has_dscp_rules:
            return Match.FWMARK
        names = "all", *(port.name for port in bank.table.ports)
        keys = [f"ipv4/conf/{name}/rp_filter" for name in names] if self._follows else []
        strict = _STRICT in proc.read_settings(self._namespace, keys).values()
        return Match.FWMARK if strict else Match.DSCP

    def _write_settings(self, bank: Bank) -> None:
        """Beside a routing daemon, only rotated rows are worth moving the operator's flows for."""
        hashing = fib.hash_settings(bank.table) if bank.fib.rotated or not self._follows else {}
        wanted = hashing | ({} if self._follows else fib.forwarding_settings(bank.table))
        found = proc.read_settings(self._namespace, wanted)
        wrong = {key: wanted[key] for key, value in found.items() if value != wanted[key]}
        if first := (wrong.keys() & hashing.keys()) - self._saved.settings.keys():
            self._saved.settings |= {key: found[key] for key in first}
            self._file.store(self._saved)
        proc.write_settings(self._namespace, wrong)

    def _hash_problems(self, bank: Bank) -> Iterator[PecmpError]:
        chooses = any(len(route.matrix.rows[0]) > 1 for route in bank.table.routes)
        if (
            bank.fib.rotated
            and chooses
            and not proc.read_settings(self._namespace, [fib.HASH_SEED])
        ):
            yield PecmpError(
                "this kernel cannot seed its multipath hash, which the plan's rotated rows assume, "
                "so a connection may need several timeouts to escape a fault",
                remedy="set policy.offsets to lanes, or run Linux 6.11 or later",
            )

    def _refusal(self) -> PecmpError:
        cause = f"the kernel of {self._node} refuses {self._refused[0]}"
        return PecmpError(cause, remedy="check the port's addresses and the kernel's options")
