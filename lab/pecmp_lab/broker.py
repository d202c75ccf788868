"""A lab's MQTT broker: amqtt on a Unix socket. `python -m pecmp_lab.broker SOCKET READY-FILE`.

Running labs have that command on file for a restart, so this module keeps its name.
"""

import asyncio
import logging
import os
import sys
from pathlib import Path

from amqtt.adapters import StreamReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker

from pecmp_lab.registry import write_json

_CONFIG = {
    "listeners": {"default": {"type": "external"}},
    "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
}


class _UnixWriter(StreamWriterAdapter):  # type: ignore[misc]
    def get_peer_info(self) -> tuple[str, int]:
        return "unix", 0  # amqtt hangs up on a peer without an address


async def serve(path: Path, ready_file: Path) -> None:
    broker = Broker(_CONFIG)
    await broker.start()

    async def welcome(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        await broker.external_connected(StreamReaderAdapter(reader), _UnixWriter(writer), "default")

    os.umask(0o117)  # the socket's mode is all the access control
    server = await asyncio.start_unix_server(welcome, path)
    write_json(ready_file, {})
    await server.serve_forever()


if __name__ == "__main__":
    logging.basicConfig(level=logging.WARNING)
    asyncio.run(serve(*map(Path, sys.argv[1:])))
