"""What an unprivileged user can try on its host's agent: `python local_user.py NAME ARGUMENT...`.

Each prints "done" and then keeps what it holds until it is killed.
"""

import ctypes
import os
import signal
import socket
import struct
import sys
from contextlib import suppress
from itertools import combinations, product

from pecmp.errors import PecmpError
from pecmp_agent.api import protocol
from pecmp_agent.api.callers import MAX_CALLS_PER_USER
from pecmp_agent.library import Agent

NOBODY = 65534
FLOOD = 600  # more than one socket pair holds in flight
REQUEST = b'{"version": 1, "operation": "repath", "arguments": {}}'
kept = []


def call(*messages):
    kept.append(connection := protocol.new_socket())
    connection.connect(protocol.ADDRESS)
    for descriptors in messages:
        socket.send_fds(connection, [REQUEST], descriptors)


def hand_over_lingering(send):
    """The last close waits an hour for a peer that never reads, and ours is not the last."""
    kept.append(listener := socket.create_server(("127.0.0.1", 0)))
    with socket.socket() as sock:
        sock.connect(listener.getsockname())
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 3600))
        with suppress(BlockingIOError):
            while True:
                sock.send(bytes(2**16), socket.MSG_DONTWAIT)
        send(sock.fileno())


def lingering_socket():
    hand_over_lingering(lambda fd: call([fd]))


def surplus_descriptors():
    hand_over_lingering(lambda fd: call([0] * 200 + [fd]))


def unread_message():
    hand_over_lingering(lambda fd: call([], [fd]))


def flood():
    for _ in range(MAX_CALLS_PER_USER):
        call()
    lingering_socket()
    hand_over_lingering(lambda fd: [call([fd]) for _ in range(FLOOD)])


def mount_fuse(file):
    """As fusermount would for this user, but in a mount namespace that ends with the process."""
    libc, new_namespace, private = ctypes.CDLL(None), 0x20000, 0x44000
    assert not libc.unshare(new_namespace)
    assert not libc.mount(None, b"/", None, private, None)
    kept.append(device := os.open("/dev/fuse", os.O_RDWR))
    options = f"fd={device},rootmode=100644,user_id={NOBODY},group_id={NOBODY}"
    assert not libc.mount(b"test", os.fsencode(file), b"fuse", 0, options.encode())
    kept.append(os.open(file, os.O_PATH))


def fuse_file(_):
    """A file system that answers the flush of its owner's close, and no other."""
    device, path = kept
    if not os.fork():
        os.close(device)
        try:
            call([os.open(f"/proc/self/fd/{path}", os.O_RDONLY)])
        finally:
            os._exit(0)
    init, open_file, flush, kind = 26, 14, 25, None
    replies = {init: struct.pack("II16x", 7, 22), open_file: bytes(16), flush: b""}
    while kind != flush:
        _, kind, unique = struct.unpack_from("IIQ", os.read(device, 2**17))
        body, error = replies.get(kind, b""), 0 if kind in replies else -38
        os.write(device, struct.pack("IiQ", 16 + len(body), error, unique) + body)
    os.wait()


def squat(metrics_port):
    kept.append(socket.create_server(("127.0.0.1", int(metrics_port))))
    for address in protocol.ADDRESS, f"{protocol.ADDRESS}/0":
        kept.append(listener := protocol.new_socket())
        listener.bind(address)
        listener.listen()


def hoard(*destinations):
    """Pins and sprays in every way that it can name, until it is refused."""
    agent, others = Agent(), ("h1", "tor1", "tor2", "h2")
    subsets = [subset for size in range(5) for subset in combinations(others, size)]
    ways = product(destinations, (agent.pin, agent.spray), range(1, 5), subsets)
    try:
        for to, steer, leaf, subset in ways:
            sock = socket.socket(type=socket.SOCK_DGRAM)
            steer(sock, to=to, via=[f"leaf{leaf}", *subset])
            kept.append(sock)
    except PecmpError as error:
        print(len(kept), error)


def pin(to="h2"):
    kept.append(sock := socket.socket())
    print(*Agent().pin(sock, "leaf2", to=to).paths()[0].nodes)


if __name__ == "__main__":
    name, *arguments = sys.argv[1:]
    if name == "fuse_file":
        mount_fuse(*arguments)
    user = int(os.environ.get("TEST_UID", NOBODY))
    os.setgid(user)
    os.setuid(user)
    globals()[name](*arguments)
    print("done", flush=True)
    signal.pause()
