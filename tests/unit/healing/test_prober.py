"""An agent's sockets for probes, on loopback."""

import socket
from ipaddress import ip_address

import pytest

from pecmp.errors import PecmpError
from pecmp_agent.healing.probing import HostProber
from pecmp_runtime.node.probe_orders import ProbeTarget

HERE = ip_address("127.0.0.1")


@pytest.fixture
async def prober():
    prober = HostProber(None, lambda descriptor: None)
    yield prober
    prober.forget()


@pytest.fixture
def stranger():
    with socket.socket(type=socket.SOCK_DGRAM) as own:
        own.bind((str(HERE), 0))
        own.settimeout(60)
        yield own


async def test_nothing_is_answered_and_only_a_surveys_own_probes_count(prober, stranger):
    port = prober.listen(7, HERE, [0, 1])
    genuine = {}
    for token, path in ((7, 0), (8, 0), (7, 2)):
        await prober.send(token, [ProbeTarget(path, HERE, stranger.getsockname()[1], 5)], 1, False)
        genuine[token, path] = stranger.recv(100)
    for datagram in (*genuine.values(), genuine[7, 0] + b"x", b"", bytes(1400)):
        stranger.sendto(datagram, (str(HERE), port))
    assert prober.count(7) == {0: 1, 1: 0}
    stranger.setblocking(False)
    with pytest.raises(BlockingIOError):
        stranger.recv(100)


async def test_the_port_closes_with_the_last_survey(prober, stranger):
    [port] = {prober.listen(token, HERE, [0]) for token in (1, 2)}
    prober.forget(1)
    await prober.send(2, [ProbeTarget(0, HERE, port, 5)], 3, False)
    assert prober.count(2) == {0: 3}
    prober.forget(2)
    with socket.socket(type=socket.SOCK_DGRAM) as successor:
        successor.bind((str(HERE), port))


async def test_loss_in_the_hosts_own_socket_is_not_put_down_to_the_path(
    prober, stranger, monkeypatch
):
    monkeypatch.setattr("pecmp_agent.healing.probing._BUFFER_BYTES", 1)
    port = prober.listen(7, HERE, [0])
    for _ in range(50):
        stranger.sendto(bytes(1000), (str(HERE), port))
    with pytest.raises(PecmpError, match="overflowed"):
        prober.count(7)
