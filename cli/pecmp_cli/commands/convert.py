"""`pecmp convert`."""

from pathlib import Path
from typing import Annotated

from pecmp_cli.inputs import load_topology, protect
from pecmp_cli.options import DefaultSpeed, FabricFile, RoleOptions, example, option
from pecmp_cli.output import print_note


@example("pecmp convert my-lab.clab.yml --hosts 'gpu*' -o fabric.yaml")
def convert(
    file: FabricFile,
    roles: RoleOptions,
    output: Annotated[
        Path | None, option("--output -o FILE", "Write it here, not to standard output.")
    ] = None,
    default_speed: DefaultSpeed = None,
) -> None:
    """Turn another tool's file into a fabric file, which you can correct and give a policy."""
    from pecmp.formats.writer import fabric_file
    from pecmp.text import write_text

    protect(file, output)
    text = fabric_file(load_topology(file, roles, default_speed=default_speed))
    if output:
        write_text(output, text)
        print_note(f"wrote {output}")
    else:
        print(text, end="")
