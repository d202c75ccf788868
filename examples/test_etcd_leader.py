"""A three-member etcd cluster keeps its leader through a silent leaf failure. Needs root."""

import json
import time

import pytest

from pecmp.formats import parse_fabric
from pecmp_lab import Blackhole

FABRIC = parse_fabric("clos: {racks_per_pod: 3, leaves_per_pod: 4}").topology


def start_etcd(hosts, folder):
    urls = {host.name: f"http://{host.ipv4}:2380" for host in hosts}
    for host in hosts:
        host.spawn(
            *("etcd", "--name", host.name, "--data-dir", folder / host.name),
            *("--listen-peer-urls", urls[host.name]),
            *("--initial-advertise-peer-urls", urls[host.name]),
            *("--initial-cluster", ",".join(f"{name}={url}" for name, url in urls.items())),
        )
    for host in hosts:
        host.run("etcdctl", "--dial-timeout=30s", "--command-timeout=30s", "put", "up", "yes")


def view(host):
    """Whether this member leads, whom it follows, and since which election."""
    status = json.loads(host.run("etcdctl", "endpoint", "status", "-w", "json").stdout)[0]["Status"]
    leader = status.get("leader")
    return leader == status["header"]["member_id"], leader, status["raftTerm"]


@pytest.mark.parametrize("agent", [True, False], ids=["pecmp", "plain ECMP"])
def test_the_leader_survives_only_with_pecmp(blocking_lab, tmp_path, agent):
    lab = blocking_lab(FABRIC, agent=agent)
    start_etcd(lab.hosts, tmp_path)
    with lab.record_paths() as seen:
        time.sleep(1)  # ten heartbeats
    before = [view(host) for host in lab.hosts]
    [leader] = [host for host, (leads, _, _) in zip(lab.hosts, before, strict=True) if leads]
    ways = [way for ways in seen.journeys().values() for way in ways]
    streams = [way for way in ways if way.nodes[0] == leader.name and way.packet.src_port == 2380]
    _, _, leaf, *_ = max(streams, key=lambda way: way.sent).nodes  # it carries heartbeats

    with lab.during(Blackhole(leaf)) as fault:
        # A follower calls an election after 1 to 2 s of silence.
        deadline, kept = time.monotonic() + (4 if agent else 30), True
        while kept and time.monotonic() < deadline:
            time.sleep(0.5)
            kept = [view(host) for host in lab.hosts] == before

    assert fault.victims()
    assert kept == agent
