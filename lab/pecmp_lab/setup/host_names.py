"""The /etc/hosts of a lab's nodes."""

import re
import socket
from collections import Counter

from pecmp.names import slug
from pecmp.topology import Topology

_HOST_NAME = re.compile(r"(?!localhost$)[^\s#:]+", re.IGNORECASE)


def hosts_file(topology: Topology) -> str:
    """helpers/enter.py takes a node's host name from here, finding it by a line's last word."""
    uses = Counter(map(_as_asked, topology.nodes))
    lines = ["127.0.0.1 localhost", "::1 localhost"]
    for name, node in topology.nodes.items():
        words = [slug(name)]
        if _HOST_NAME.fullmatch(name) and not _is_address(name) and uses[_as_asked(name)] == 1:
            words = [name, *([] if name.isascii() else [_as_asked(name)]), *words]
        elif words == [name]:
            words = [slug(f"node {name}"), "#", name]
        names = " ".join(dict.fromkeys(words))
        lines += (f"{address} {names}" for address in (node.ipv4, node.ipv6))
    return "\n".join([*lines, ""])


def _as_asked(name: str) -> str:
    """Resolvers ignore case, and most programs ask for other letters than ASCII's in Punycode."""
    try:
        asked = name.encode("idna").decode().lower()
    except UnicodeError:
        return name.lower()
    return asked if _HOST_NAME.fullmatch(asked) else name.lower()


def _is_address(name: str) -> bool:
    """Even `10` and `0xa` are, and are never looked up."""
    try:
        return bool(socket.inet_aton(name))
    except OSError:
        return False
