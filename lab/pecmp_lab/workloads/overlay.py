"""A VXLAN tunnel between two hosts, for any workload to run in."""

from copy import copy

from pecmp_lab.processes.node import Node
from pecmp_lab.setup.routes import route_socket

VXLAN_PORT = 4789
_NAME, _NETWORK = "overlay", 7


async def vxlan(one: Node, other: Node) -> tuple[Node, Node]:
    """The two hosts, with their IPv4 addresses inside the tunnel. It lasts as long as the lab."""
    inside = copy(one), copy(other)
    for number, (host, peer, end) in enumerate(
        zip((one, other), (other, one), inside, strict=True)
    ):
        end.ipv4 = f"192.168.{_NETWORK}.{number + 1}"
        tunnel = {"id": _NETWORK, "local": host.ipv4, "group": peer.ipv4, "port": VXLAN_PORT}
        async with route_socket(host.netns) as netlink:
            settings = {f"vxlan_{key}": value for key, value in tunnel.items()}
            await netlink.link("add", ifname=_NAME, kind="vxlan", mtu=1450, state="up", **settings)
            (index,) = await netlink.link_lookup(ifname=_NAME)
            await netlink.addr("add", index=index, address=end.ipv4, prefixlen=24)
    return inside
