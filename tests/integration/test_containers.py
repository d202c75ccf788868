"""Connections that the host forwards or translates, set up by the real CNI plugins."""

import asyncio
import json
import socket
from contextlib import ExitStack
from functools import partial

import pytest

from pecmp.formats import parse_fabric
from pecmp_lab import Blackhole
from pecmp_runtime import netns
from scripts.debian import BUILD
from tests.integration.connections import (
    all_escape,
    assert_one_timeout_was_enough,
    calm,
    crowd,
    listening,
    reset_all,
    some_stay_stuck,
    total_timeouts,
)
from tests.support import pecmp_json

FABRIC = parse_fabric("""
clos: {leaves_per_pod: 4}
hosts:
  h1: {prefixes: [10.244.1.0/24, "fd00:244:1::/64"]}
  h2: {prefixes: [192.0.2.53, "fd00:244:2::/64"]}
""").topology
PLUGINS = BUILD / "tools/containernetworking-plugins/usr/lib/cni"
IN_SCOPE, CONTROL, PUBLISHED = 7000, 9000, 7080
OPTIONS = calm("--port", "7000-7999")
LEAF = Blackhole("leaf1")


@pytest.fixture(autouse=True)
def _hang_up():
    yield
    reset_all()


@pytest.fixture
def container(tmp_path):
    """Starts one on a host, and gives the function that makes its sockets."""
    extensions = next((BUILD / "tools/iptables").glob("usr/lib/*/xtables"))
    (tmp_path / "iptables").symlink_to(BUILD / "tools/bin/iptables-nft")

    async def start(host, *subnets, masquerade):
        namespace = stack.enter_context(netns.temporary())
        environment = {
            **{"CNI_COMMAND": "ADD", "CNI_CONTAINERID": "one", "CNI_IFNAME": "eth0"},
            **{"CNI_NETNS": namespace, "CNI_PATH": str(PLUGINS)},
            **{"PATH": f"{tmp_path}:/usr/bin:/bin", "XTABLES_LIBDIR": str(extensions)},
        }

        async def plugin(kind, **settings):
            settings |= {"cniVersion": "1.0.0", "name": "pods", "type": kind}
            done = await host.run(PLUGINS / kind, input=json.dumps(settings), env=environment)
            return json.loads(done.stdout)

        ranges = [[{"subnet": subnet}] for subnet in subnets]
        addresses = {"type": "host-local", "ranges": ranges, "dataDir": str(tmp_path)}
        result = await plugin("bridge", isDefaultGateway=True, ipMasq=masquerade, ipam=addresses)
        if masquerade:
            ports = [{"hostPort": PUBLISHED, "containerPort": 80, "protocol": "tcp"}]
            await plugin("portmap", prevResult=result, runtimeConfig={"portMappings": ports})

        def new_socket(family=socket.AF_INET):
            with netns.entered(namespace):
                return socket.socket(family)

        return new_socket

    with ExitStack() as stack:
        yield start


async def handshakes_escape(lab, new_client, listener, address, fault):
    active = await lab.inject(fault)
    timeouts = await asyncio.gather(*(connect_alone(new_client, address) for _ in range(64)))
    assert_one_timeout_was_enough(active, dict(timeouts))
    await lab.heal(active)
    listener.close()


async def connect_alone(new_client, address):
    with new_client() as client:
        client.setblocking(False)
        client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, bytes([1, 0, 0, 0, 0, 0, 0, 0]))
        await asyncio.wait_for(asyncio.get_running_loop().sock_connect(client, address), 60)
        return client.getsockname()[1], total_timeouts(client)


@pytest.mark.needs("portmap", "iptables-nft")
async def test_behind_masquerade_and_a_published_port(start_lab, container):
    lab = await start_lab(FABRIC, **OPTIONS)
    h1, h2 = lab["h1"], lab["h2"]
    inside = await container(h1, "172.18.0.0/24", masquerade=True)
    control = await crowd(inside, listening(h2.socket(), CONTROL), (h2.ipv4, CONTROL))
    await some_stay_stuck(lab, control, LEAF)

    outer, inner = listening(h2.socket(), IN_SCOPE), listening(inside(), 80)
    for toward in "tor2", "tor1":
        outward = await crowd(inside, outer, (h2.ipv4, IN_SCOPE))
        inward = await crowd(h2.socket, inner, (h1.ipv4, PUBLISHED))
        await all_escape(lab, outward + inward, Blackhole("leaf1", toward))
    listed = pecmp_json("flows", "--lab", lab.name, "--node", "h1", "--moved")["flows"]
    assert {(flow["state"], flow["local"], flow["protected"]) for flow in listed} == {
        ("transit", h1.ipv4, True)
    }
    assert {(flow["path"][0], flow["path"][-1]) for flow in listed} == {("h1", "h2")}
    assert (await lab.metrics("agent")).total("pecmp_agent_connections", node="h1") == 4 * 64

    await handshakes_escape(lab, inside, outer, (h2.ipv4, IN_SCOPE), LEAF)
    await handshakes_escape(lab, h2.socket, inner, (h1.ipv4, PUBLISHED), LEAF)


@pytest.mark.needs("portmap", "iptables-nft")
async def test_routed_containers_reach_further_addresses(start_lab, container):
    lab = await start_lab(FABRIC, **OPTIONS)
    inside = await container(lab["h1"], "10.244.1.0/24", "fd00:244:1::/64", masquerade=False)
    listener = listening(lab["h2"].socket(socket.AF_INET6), IN_SCOPE)
    pairs = await crowd(inside, listener, ("192.0.2.53", IN_SCOPE), 32)
    pairs += await crowd(
        partial(inside, socket.AF_INET6), listener, ("fd00:244:2::9", IN_SCOPE), 32
    )
    await all_escape(lab, pairs, LEAF)


@pytest.mark.needs("nft")
@pytest.mark.parametrize("datapath", ["bpf", "scapy"])
async def test_a_service_address_behind_dnat(start_lab, datapath):
    lab = await start_lab(FABRIC, datapath=datapath, **OPTIONS)
    rule = "type nat hook output priority -100; ip daddr 10.96.0.1 dnat to 192.0.2.53;"
    await lab["h1"].run("nft", "-f", "-", input=f"table ip nat {{ chain out {{ {rule} }}; }}")
    listener = listening(lab["h2"].socket(), IN_SCOPE)
    await all_escape(lab, await crowd(lab["h1"].socket, listener, ("10.96.0.1", IN_SCOPE)), LEAF)


@pytest.mark.needs("nft")
async def test_a_translated_socket_is_listed_and_counted_once(start_lab):
    lab = await start_lab(FABRIC, **OPTIONS)
    h1, h2 = lab["h1"], lab["h2"]
    rules = f"""table inet nat {{
        chain out {{
            type nat hook output priority -100
            ip daddr 10.96.0.1 dnat ip to {h2.ipv4}
            tcp dport 7001 dnat ip6 to [{h2.ipv6}]:{IN_SCOPE}
        }}
        chain in {{
            type nat hook prerouting priority -100
            tcp dport 7002 dnat ip to {h1.ipv4}:7003
        }}
    }}"""
    await h1.run("nft", "-f", "-", input=rules)
    listener = listening(h2.socket(socket.AF_INET6), IN_SCOPE)
    await crowd(h1.socket, listener, (h2.ipv4, IN_SCOPE), 1)
    await crowd(h1.socket, listener, ("10.96.0.1", IN_SCOPE), 1)
    await crowd(partial(h1.socket, socket.AF_INET6), listener, (h2.ipv6, 7001), 1)
    await crowd(h2.socket, listening(h1.socket(), 7003), (h1.ipv4, 7002), 1)
    listed = pecmp_json("flows", "--lab", lab.name, "--netns", str(h1.netns))["flows"]
    ports = (min(one["local_port"], one["remote_port"]) for one in listed)
    assert sorted(zip(ports, (one["state"] for one in listed), strict=True)) == [
        *((IN_SCOPE, "established"), (IN_SCOPE, "transit"), (IN_SCOPE, "transit")),
        (7002, "transit"),
    ]
    assert all(one["protected"] for one in listed)
    assert (await lab.metrics("agent")).total("pecmp_agent_connections", node="h1") == 4
