"""`pecmp reduce`."""

from pathlib import Path
from typing import Annotated

import typer

from pecmp.weights import Algorithm, Reduction, reduce_groups
from pecmp_cli.options import ANALYSE, Json, time_limit_seconds
from pecmp_cli.output import print_json, print_note, print_table

_GROUPS_SHOWN, _WEIGHTS_SHOWN = 20, 16


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=ANALYSE)(reduce)


def reduce(
    file: Annotated[
        Path,
        typer.Argument(metavar="GROUPS.json", help="A list of groups, each one weight per port."),
    ],
    table_size: Annotated[int, typer.Option(help="The entries in the switch's table.")],
    algorithm: Annotated[
        Algorithm, typer.Option(case_sensitive=False, help="Ours, or one from the papers.")
    ] = Algorithm.OPTIMAL,
    prune: Annotated[bool, typer.Option(help="Let a light port lose all its weight.")] = True,
    min_ports: Annotated[int, typer.Option(help="The ports that a pruned group keeps.")] = 1,
    share: Annotated[
        bool, typer.Option(help="Install groups with the same weights on the same ports once.")
    ] = True,
    max_group_size: Annotated[int | None, typer.Option(help="The entries in one group.")] = None,
    max_groups: Annotated[int | None, typer.Option(help="The groups in the table.")] = None,
    target: Annotated[
        float, typer.Option(help="An oversubscription that is good enough, such as 1.05.")
    ] = 1.0,
    time_limit: Annotated[
        str, typer.Option(metavar="DURATION", help="How long dmir may search.")
    ] = "10s",
    as_json: Json = False,
) -> None:
    """Fit weighted groups into a switch's table with the least oversubscription."""
    from pecmp.weights.groupfile import read_groups

    asked = read_groups(file)
    for key in asked.ignored:
        print_note(f"{file}: ignored the key {key!r:.40}; only groups and volumes are read")
    result = reduce_groups(
        asked.groups,
        table_size,
        algorithm=algorithm,
        prune=prune,
        min_ports=min_ports,
        share=share,
        volumes=asked.volumes,
        max_group_size=max_group_size,
        max_groups=max_groups,
        target=target,
        time_limit=time_limit_seconds(time_limit),
    )
    if result.timed_out:
        print_note(f"dmir stopped at --time-limit {time_limit}; these are the best weights found")
    if not as_json:
        _print_summary(result, table_size)
        return
    print_json(
        {
            "groups": result.groups,
            "oversubscription": result.oversubscription,
            "worst_oversubscription": result.worst,
            "entries": result.entries,
            "table_size": table_size,
            "distinct_groups": result.distinct,
            "pruned_ports": result.pruned,
            "algorithm": algorithm,
            "timed_out": result.timed_out,
        }
    )


def _print_summary(result: Reduction, table_size: int) -> None:
    count = len(result.groups)
    worst_first = sorted(range(count), key=lambda index: -result.oversubscription[index])
    rows = []
    for index in sorted(worst_first[:_GROUPS_SHOWN]):
        weights = result.groups[index]
        shown = ":".join(map(str, weights[:_WEIGHTS_SHOWN]))
        shown += ":…" if len(weights) > _WEIGHTS_SHOWN else ""
        rows.append((index + 1, sum(weights), f"{result.oversubscription[index]:.4g}", shown))
    print_table(("group", "entries", "oversubscription", "weights"), rows)
    if count > _GROUPS_SHOWN:
        print(f"These are the worst {_GROUPS_SHOWN} of {count:,} groups; --json gives all in full.")
    print(
        f"{result.entries:,} of {table_size:,} entries, worst oversubscription {result.worst:.4g}, "
        f"ports pruned: {result.pruned:,}, groups shared: {count - result.distinct:,}"
    )
