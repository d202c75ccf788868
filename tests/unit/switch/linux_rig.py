"""A Linux router between real interfaces, with one socket on the far ends of them all."""

import socket
import struct
import subprocess
from contextlib import asynccontextmanager

from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6

from pecmp_runtime import netns
from pecmp_runtime.device import BankLabel
from pecmp_switchemu.datapath import LinuxOptions, Routing
from pecmp_switchemu.switch import open_switch
from tests.unit.switch.rig import PORTS, SENDER, SWITCH, TABLE, peer_mac

ONE, TWO = BankLabel(1, 11), BankLabel(2, 22)
OWN_MAC = "02:00:00:00:00:aa"
PORT_NUMBERS = range(20_000, 20_128)  # all miss one slot of five once in 10^12 runs

_VNET_HEADER = struct.Struct("=BBHHHH")
_SOL_PACKET, _PACKET_VNET_HDR, _SO_RCVBUFFORCE = 263, 15, 33
_ECHO = "192.0.2.1"  # comes straight back, behind whatever was sent before it


def link_local(name):
    return f"fe80::{[port.name for port in PORTS].index(name) + 1}"


def via(*names):
    """Next hops as unnumbered BGP gives them."""
    return " ".join(f"nexthop via inet6 {link_local(name)} dev {name}" for name in names)


class Router:
    def __init__(self, inside, outside, state_dir):
        self.inside, self.outside, self.state_dir = inside, outside, state_dir
        self.entrance = "down"  # where packets are sent in
        self.sysctl("ipv4/conf/all/rp_filter=0", "ipv4/conf/default/rp_filter=0")
        self.sysctl("ipv4/conf/all/send_redirects=0", "ipv4/conf/default/send_redirects=0")
        self.sysctl("ipv4/icmp_ratelimit=0", "ipv6/icmp/ratelimit=0")
        self.sysctl("ipv6/conf/default/addr_gen_mode=1")  # no link-local address, so no chatter
        lines = ["link set lo up", *(f"address add {own} dev lo" for own in SWITCH.values())]
        for number, port in enumerate(PORTS):
            own = f"{port.name} index {100 + number} address {OWN_MAC} mtu {port.mtu} up"
            far = f"{port.name} index {200 + number} netns {outside}"
            lines.append(f"link add name {own} type veth peer name {far}")
        self.ip(*lines, f"route add {_ECHO} via {PORTS[4].peer_ipv4} dev down onlink")
        self.unplug()
        with netns.entered(outside):
            self.tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
        self.tap.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)
        self.tap.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 22)
        self.tap.settimeout(30)

    def ip(self, *lines, namespace=None):
        return self.run("ip", "-batch", "-", text="\n".join(lines), namespace=namespace)

    def run(self, *command, text="", namespace=None):
        with netns.entered(namespace or self.inside):
            done = subprocess.run(command, input=text, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def sysctl(self, *settings):
        with netns.entered(self.inside):
            for key, value in (setting.split("=") for setting in settings):
                with open(f"/proc/sys/net/{key}", "w") as file:
                    file.write(value)

    def unplug(self, *names):
        """These ports lose their carrier, and all others have it."""
        states = {port.name: "down" if port.name in names else "up" for port in PORTS}
        self.ip(
            *(f"link set dev {n} {state}" for n, state in states.items()), namespace=self.outside
        )
        while self.ip("link show").count("state UP") != len(PORTS) - len(names):
            pass
        self.ip(
            *(
                f"neighbour replace {address} lladdr {peer_mac(port.name).hex(':')} dev {port.name}"
                for port in PORTS
                for address in (port.peer_ipv4, port.peer_ipv6, link_local(port.name))
            )
        )

    def open(self, routing=Routing.AUTO):
        return open_switch("s1", self.inside, "linux", linux=LinuxOptions(routing, self.state_dir))

    @asynccontextmanager
    async def running(self, table=TABLE, routing=Routing.AUTO):
        async with self.open(routing) as switch:
            await switch.stage(0, ONE, table)
            await switch.commit(0)
            yield switch

    def send(self, *packets, segment_size=0):
        """The IP packets that leave, each with its port."""
        for packet in map(bytes, packets):
            self._inject(packet, self.entrance, segment_size)
        self._inject(bytes(IP(src=SENDER[4], dst=_ECHO) / UDP()), "down", 0)
        output = []
        while True:
            data, (port, *_) = self.tap.recvfrom(1 << 16)
            frame = data[_VNET_HEADER.size :]
            if frame[30:34] == socket.inet_aton(_ECHO) and frame[:6] == peer_mac(port):
                return output
            if frame[:6] == peer_mac(port):
                output.append((port, frame[14:]))

    def columns(self, address, dscp=0, label=0):
        """The port that each of many flows takes, by its source port."""
        if ":" in address:
            header = IPv6(src=SENDER[6], dst=address, tc=dscp << 2, fl=label)
        else:
            header = IP(src=SENDER[4], dst=address, tos=dscp << 2)
        start = bytes(header / UDP())[:-8]
        packets = [start + struct.pack("!HHHH", number, 80, 8, 1) for number in PORT_NUMBERS]
        output = self.send(*packets)
        return {data[-8:-6]: port for port, data in output if len(data) == len(packets[0])}

    def ports(self, address, dscp=0, label=0):
        return set(self.columns(address, dscp, label).values())

    def _inject(self, packet, port, segment_size):
        six = packet[0] >> 4 == 6
        offload, transport = bytes(_VNET_HEADER.size), 54 if six else 34
        if segment_size:  # of TCP, with its checksum left to the NIC
            offload = _VNET_HEADER.pack(
                1, 4 if six else 1, transport + 20, segment_size, transport, 16
            )
        ethernet = bytes.fromhex(2 * OWN_MAC.replace(":", "") + ("86dd" if six else "0800"))
        self.tap.sendto(offload + ethernet + packet, (port, 0))
