"""`python examples/save_lldp.py FOLDER [LAB]`: what you would collect for `pecmp discover`.

Runs lldpd on every node of a lab until all have heard their neighbours, and saves each node's
`lldpctl -f json` as FOLDER/NODE.json. Needs root, and lldpd on the PATH or in build/tools.
"""

import asyncio
import os
import shutil
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from pecmp_lab import Lab, Node

_FOLDERS = (
    *os.get_exec_path(),
    "/usr/sbin",
    str(Path(__file__).resolve().parents[1] / "build/tools/bin"),
)
LLDPD, LLDPCLI = (
    shutil.which(name, path=os.pathsep.join(_FOLDERS)) for name in ("lldpd", "lldpcli")
)

# lldpd insists on a user and a folder of its own, which this gives it in a mount namespace.
_ISOLATED = """
mount -t tmpfs tmpfs /run
echo _lldpd:x:65534:65534::/:/bin/false > /run/passwd
echo _lldpd:x:65534: > /run/group
mount --bind /run/passwd /etc/passwd
mount --bind /run/group /etc/group
exec "$@"
"""


async def neighbours(node: Node, settings: Sequence[str], form: str, scratch: Path) -> str:
    """lldpd goes on running, since others may not have heard it yet."""
    config, socket = scratch / f"{node.name}.conf", scratch / f"{node.name}.socket"
    config.write_text("".join(f"configure {line}\n" for line in ("lldp tx-interval 1", *settings)))
    command = LLDPD, "-d", "-u", socket, "-O", config, "-L", LLDPCLI
    lldpd = node.spawn("unshare", "--mount", "sh", "-ec", _ISOLATED, "sh", *command)
    await lldpd.wait_for_output("should resume operations")
    while True:
        await asyncio.sleep(1)
        ask = "-u", socket, "-f", form, "show", "neighbors", "details"  # what lldpctl does
        client = await asyncio.create_subprocess_exec(LLDPCLI, *ask, stdout=asyncio.subprocess.PIPE)
        text = (await client.communicate())[0].decode()
        if text.count('"via"') >= len(node.ports):
            return text


async def save(
    lab: Lab, folder: Path, settings: Mapping[str, Sequence[str]] = {}, json0: Sequence[str] = ()
) -> None:
    """`settings` has lldpcli's `configure` commands by node, and `json0` nodes to ask that way."""
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory() as scratch:
        asked = (
            neighbours(
                node, settings.get(name, ()), "json0" if name in json0 else "json", Path(scratch)
            )
            for name, node in lab.nodes.items()
        )
        try:
            texts = await asyncio.wait_for(asyncio.gather(*asked), 120)
        finally:
            for node in lab.nodes.values():
                node.release()
    for name, text in zip(lab.nodes, texts, strict=True):
        (folder / f"{name}.json").write_text(text)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3) or not (LLDPD and LLDPCLI):
        sys.exit(__doc__)
    asyncio.run(save(Lab.attach(*sys.argv[2:]), Path(sys.argv[1])))
