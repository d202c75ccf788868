"""The commands that change a running fabric: apply, drain, undrain, rollback and evict."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from pecmp.errors import InputError
from pecmp.wording import counted
from pecmp_cli.clients import ControllerOptions
from pecmp_cli.inputs import load_source
from pecmp_cli.options import Json, PlanFile, RoleOptions, Texts, argument, example, option
from pecmp_cli.output import ROWS_SHOWN, print_json, print_note, print_notes, print_table, some

if TYPE_CHECKING:
    from pecmp_proto.v1.operator_pb2 import ChangeOptions, Outcome, TableCost, TableDiff
    from pecmp_runtime.operator import Operator

DryRun = Annotated[bool, option("--dry-run", "Show the changes and their cost; make none.")]
Reason = Annotated[str, option("--reason TEXT", "A note for `pecmp history`.")]


@dataclass(frozen=True, kw_only=True)
class RolloutOptions:
    """What every command takes that makes a new version."""

    dry_run: DryRun = False
    reason: Reason = ""
    controller: ControllerOptions
    as_json: Json = False

    def run(self, request: Callable[["Operator", "ChangeOptions"], Awaitable["Outcome"]]) -> None:
        from pecmp_runtime.operator import ChangeOptions

        options = ChangeOptions(dry_run=self.dry_run, reason=self.reason)
        outcome = self.controller.ask(lambda operator: request(operator, options))
        _print_outcome(outcome, self.dry_run, self.as_json)


@dataclass(frozen=True)
class DrainOptions:
    node: Annotated[str, argument("NODE", "The switch, or one end of the link.")]
    toward: Annotated[str | None, option("--toward PEER", "Only its links to PEER.")] = None
    port: Annotated[str | None, option("--port NAME", "Only the link on this port.")] = None
    also: Annotated[Texts, option("--also SWITCH", "Another switch, in the same rollout.")] = None

    def roll_out(self, rollout: RolloutOptions, *, drained: bool) -> None:
        from pecmp_runtime.operator import DrainTarget

        if "" in (self.toward, self.port):  # an unset shell variable must not drain the switch
            raise InputError.of("--toward or --port is empty", "name the neighbour or the port")
        targets = [DrainTarget(node=self.node, toward=self.toward or "", port=self.port or "")]
        targets += (DrainTarget(node=switch) for switch in self.also or ())
        rollout.run(lambda op, options: op.set_drained(targets, drained, options))


@example("pecmp apply fabric.yaml --reason 'fourth leaf'")
def apply(
    *,
    file: PlanFile,
    roles: RoleOptions,
    dry_run: DryRun = False,
    fresh: Annotated[
        bool, option("--fresh", "Compile without regard to the live plan, even if flows move.")
    ] = False,
    reason: Reason = "",
    controller: ControllerOptions,
    as_json: Json = False,
) -> None:
    """Compile, verify and roll out a fabric without losing a packet. Drained parts stay drained."""
    source = load_source(file, roles)
    rollout = RolloutOptions(dry_run=dry_run, reason=reason, controller=controller, as_json=as_json)
    rollout.run(lambda op, options: op.apply(source, fresh=fresh, options=options))


@example("pecmp drain leaf1 --toward tor2 --reason 'CRC errors'")
def drain(parts: DrainOptions, rollout: RolloutOptions) -> None:
    """Take a switch or a link out of service: move all traffic off it. It need not be alive."""
    parts.roll_out(rollout, drained=True)


@example("pecmp undrain leaf1 --toward tor2")
def undrain(parts: DrainOptions, rollout: RolloutOptions) -> None:
    """Put a drained switch or link back in service."""
    parts.roll_out(rollout, drained=False)


@example("pecmp rollback 3 --dry-run")
def rollback(
    *,
    version: Annotated[
        int | None,
        argument("VERSION", "By default, the one before the last change.", min=1, max=2**63),
    ] = None,
    rollout: RolloutOptions,
) -> None:
    """Roll out an earlier version's fabric and drains, as a new version. Automatic drains stay."""
    rollout.run(lambda op, options: op.rollback(version, options=options))


@example("pecmp evict h7")
def evict(
    hosts: Annotated[list[str], argument("HOST", "A host that `pecmp status` shows as lagging.")],
    controller: ControllerOptions,
    as_json: Json = False,
) -> None:
    """Stop waiting for a host whose agent is unreachable or refuses its tables.

    Nodes keep two versions, each in a bank, and a host that lags holds its bank for `--lease`.
    Until an evicted host's agent is back and has caught up, its packets may meet any version.
    """
    status = controller.ask(lambda op: op.evict(*hosts))
    evicted = [node.name for node in status.nodes if node.evicted and node.name in hosts]
    if as_json:
        print_json({"ok": True, "evicted": evicted, "lagging": list(status.lagging)})
    elif evicted:
        print(f"Rollouts no longer wait for {some(evicted)}.")
    else:
        print("Nothing to do: no rollout waits for these hosts.")


def _print_outcome(outcome: "Outcome", dry_run: bool, as_json: bool) -> None:
    from pecmp_proto.documents import to_plain

    print_notes(outcome.notes)
    if outcome.lagging:
        lagging = some(outcome.lagging)
        print_note(f"warning: not known to be on version {outcome.version}: {lagging}")
    if as_json:
        print_json({"ok": True, "dry_run": dry_run, **to_plain(outcome)})
        return
    for change in outcome.changes:
        print(change)
    if outcome.tables:
        _print_tables(list(outcome.tables))
    tables = counted(outcome.tables_changed, "table")
    if not outcome.changed:
        print(f"Nothing to do: version {outcome.version} is already so.")
    elif dry_run:
        print(f"Dry run: the plan verifies, and {tables} would change.")
    else:
        print(f"Version {outcome.version} is live: {tables} changed in {outcome.seconds:.2f} s.")


def _print_tables(tables: "list[TableDiff]") -> None:
    def cost(table: "TableDiff", part: Callable[["TableCost"], int]) -> str:
        if not table.HasField("cost_after"):
            return ""
        return f"{part(table.cost_before)} -> {part(table.cost_after)}"

    tables.sort(key=lambda table: not table.HasField("cost_after"))  # switches first
    rows = [
        (
            table.node,
            f"+{table.prefixes_added} -{table.prefixes_removed} ~{table.prefixes_changed}",
            cost(table, lambda used: used.groups),
            cost(table, lambda used: used.members),
        )
        for table in tables[:ROWS_SHOWN]
    ]
    print_table(("node", "prefixes", "groups", "members"), rows)
    if len(tables) > len(rows):
        print(f"and {len(tables) - len(rows)} more; --json lists them all")
