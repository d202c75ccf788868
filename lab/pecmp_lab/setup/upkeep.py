"""Gives a node its routes back when an interface is set up again, as a network manager would.

`python -m pecmp_lab.setup.upkeep NAMESPACES ROUTES READY-FILE`
"""

import resource
import selectors
import socket
import struct
import sys
from pathlib import Path

from pecmp_lab.setup import fib
from pecmp_runtime.netlink import News
from pecmp_runtime.netns import entered

_LINK_NEWS = struct.Struct("=24xII")  # the interface's flags, and which of them changed


def keep_up(namespaces: Path, routes: Path, ready_file: Path) -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    selector = selectors.DefaultSelector()
    for netns in namespaces.iterdir():
        with entered(netns):
            news = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
        news.bind((0, News.LINKS))
        selector.register(news, selectors.EVENT_READ, (news, netns))
    ready_file.write_text("{}")
    while True:
        for key, _ in selector.select():
            news, netns = key.data
            if _was_set_up(news):
                fib.restore(netns, routes / netns.name)


def _was_set_up(news: socket.socket) -> bool:
    found = False
    while True:
        try:
            flags, changed = _LINK_NEWS.unpack(news.recv(_LINK_NEWS.size))
        except BlockingIOError:
            return found
        except OSError:  # some news was lost
            flags = changed = fib.IFF_UP
        found |= bool(flags & changed & fib.IFF_UP)


if __name__ == "__main__":
    keep_up(*map(Path, sys.argv[1:]))
