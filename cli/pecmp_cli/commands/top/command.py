"""The arguments of `pecmp top`."""

import sys
from typing import Annotated

from pecmp.errors import InputError
from pecmp_cli.clients import ControllerOptions
from pecmp_cli.interrupts import run_interruptibly, while_lab_runs
from pecmp_cli.options import Json, Texts, example, option, seconds


@example("sudo pecmp top --interval 500ms")
def top(
    *,
    interval: Annotated[str, option("--interval TIME", "The time between readings.")] = "1s",
    once: Annotated[bool, option("--once", "Print one reading and exit, as into a pipe.")] = False,
    metrics: Annotated[
        Texts, option("--metrics URL", "A daemon's metrics page; a lab's are found.")
    ] = None,
    controller: ControllerOptions,
    as_json: Json = False,
) -> None:
    """Watch link loads, versions and re-paths, live. Press q to leave."""
    from pecmp_cli.commands.top.live import Sources, print_once, show_live, watch

    pause = seconds("--interval", interval)
    if not 0.1 <= pause <= 3600:
        raise InputError.of(f"--interval {interval} is out of range", "give 100ms to 60m")
    endpoint, lab = controller.find()
    overviews = watch(Sources(endpoint, lab, metrics or ()), pause)
    if once or as_json or not sys.stdout.isatty():
        run_interruptibly(print_once(overviews, as_json))
    else:
        run_interruptibly(while_lab_runs(lab, show_live(overviews)))
