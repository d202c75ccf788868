"""A QUIC transfer between two hosts of a lab, by aioquic."""

import asyncio
import hashlib
import random
import socket
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta

from aioquic.asyncio import QuicConnectionProtocol
from aioquic.asyncio.server import QuicServer
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256

from pecmp_lab import Node
from pecmp_lab.waiting import PATIENCE

CHUNK, PAUSE = 4000, 0.002  # up to 16 Mbit/s, which leaves Python time for the rest


@asynccontextmanager
async def transfer(source: Node, target: Node, port: int) -> AsyncIterator[None]:
    """Sends for the length of the block, then checks that it all arrived."""
    loop, receivers, sent = asyncio.get_running_loop(), [], hashlib.sha256()
    listener = target.socket(socket.AF_INET6, socket.SOCK_DGRAM)
    listener.bind((target.ipv6, port))

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        receivers.append(asyncio.create_task(_answer_with_digest(reader, writer)))

    _, server = await loop.create_datagram_endpoint(
        lambda: QuicServer(configuration=_server_settings(), stream_handler=accept), sock=listener
    )
    settings = QuicConfiguration(verify_mode=ssl.CERT_NONE)
    transport, client = await loop.create_datagram_endpoint(
        lambda: QuicConnectionProtocol(QuicConnection(configuration=settings)),
        sock=source.socket(socket.AF_INET6, socket.SOCK_DGRAM),
    )

    async def send() -> None:
        while True:
            sent.update(data := random.randbytes(CHUNK))
            writer.write(data)
            await asyncio.sleep(PAUSE)

    try:
        client.connect(listener.getsockname())
        await asyncio.wait_for(client.wait_connected(), PATIENCE)
        reader, writer = await client.create_stream()
        sending = asyncio.create_task(send())
        try:
            yield
        finally:
            sending.cancel()
        writer.write_eof()
        if await asyncio.wait_for(reader.read(), PATIENCE) != sent.digest():
            raise AssertionError("the QUIC transfer is corrupt")
    finally:
        client.close()
        transport.close()
        server.close()


async def _answer_with_digest(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    received = hashlib.sha256()
    while data := await reader.read(2**16):
        received.update(data)
    writer.write(received.digest())
    writer.write_eof()


def _server_settings() -> QuicConfiguration:
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=lab")
    validity = now, now + timedelta(days=1)
    unsigned = x509.CertificateBuilder(name, name, key.public_key(), 1, *validity)
    certificate = unsigned.sign(key, SHA256())
    return QuicConfiguration(is_client=False, certificate=certificate, private_key=key)
