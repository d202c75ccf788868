"""What check_units.py runs in the booted machine, as a service. The tests are one story, in order.

The machine itself is h1, under the packaged agent. The other nodes are namespaces of a lab that has
only cables, and the one switch unit serves all the switches.
"""

import asyncio
import json
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from pecmp_lab import Blackhole, Lab
from pecmp_lab.processes.daemons import READY_FILE
from pecmp_runtime import bpf

SETTINGS = Path("/etc/pecmp")
UNITS = "pecmp-controller", "pecmp-switchemu", "pecmp-agent"
OVER_TLS = "--controller", "ctl.example.net:7460", "--tls", "/etc/pecmp/certs"
FLOWS = 48  # all miss one leaf of four once in a million runs


def run(*command, check=True, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert not (check and done.returncode), done.stdout + done.stderr + journal()
    return done.stdout


def journal(*units):
    return run("journalctl", "--output=cat", *(f"--unit={u}" for u in units or UNITS), check=False)


def show(unit, name):
    return run("systemctl", "show", "--value", f"--property={name}", unit).strip()


def until(condition, what):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline, f"waited in vain for {what}\n{journal()}"
        time.sleep(1)


def in_sync(*endpoint):
    status = json.loads(run("pecmp", "status", "--json", *endpoint, check=False))
    return {node["name"] for node in status.get("nodes", ()) if node["in_sync"]}


def serve_every_switch(lab, *options):
    others = (f"--node {switch.name}" for switch in lab.topology.switches if switch.name != "tor1")
    namespaces = "--netns", lab.record.namespaces / "{node}"
    with (SETTINGS / "switchemu.env").open("a") as file:
        file.write(f"PECMP_OPTIONS={' '.join(map(str, [*options, *others, *namespaces]))}\n")


def become_h1(lab):
    host, (port,) = lab["h1"], lab["h1"].ports
    gateway = lab[port.peer].ipv4
    run("nsenter", f"--net={host.netns}", "ip", "link", "set", port.name, "netns", 1)
    run("ip", "address", "add", host.ipv4, "dev", port.name)
    run("ip", "link", "set", port.name, "up")
    run("ip", "route", "add", "default", "via", gateway, "dev", port.name, "onlink")


@pytest.fixture(scope="module")
def lab():
    lab = asyncio.run(Lab.up(SETTINGS / "fabric.yaml", datapath="none"))
    become_h1(lab)
    yield lab
    lab.close()


@pytest.fixture(scope="module")
def pairs(lab):
    """Connections from this service to h2."""
    with ExitStack() as stack:
        listener = stack.enter_context(lab["h2"].socket())
        listener.bind((lab["h2"].ipv4, 0))
        listener.listen()
        pairs = []
        for _ in range(FLOWS):
            client = stack.enter_context(socket.create_connection(listener.getsockname(), 60))
            pairs.append((client, stack.enter_context(listener.accept()[0])))
        yield pairs


def exchange(pairs, patience=60):
    for sender, receiver in ((0, 1), (1, 0)):
        for pair in pairs:
            pair[sender].sendall(b"?")
        for pair in pairs:
            pair[receiver].settimeout(patience)
            assert pair[receiver].recv(1) == b"?"


def fail_over(lab, pairs, leaf, **options):
    fault = asyncio.run(lab.inject(Blackhole(leaf)))
    exchange(pairs, **options)
    assert fault.victims()
    asyncio.run(lab.heal())


def test_a_clock_that_is_behind_at_boot_ends_no_daemon():
    until(lambda: {show(unit, "ActiveState") for unit in UNITS} == {"active"}, "the daemons")
    for unit in UNITS:
        assert "no TLS connection until the clock is set" in journal(unit)
        assert show(unit, "NRestarts") == "0"
    assert "set this machine's clock" in run("pecmp", "status", "--json", *OVER_TLS, check=False)
    run("date", f"--set=@{(SETTINGS / 'certs/ca.pem').stat().st_mtime + 60}")
    until(lambda: {"h1", "tor1"} <= in_sync(*OVER_TLS), "the nodes to connect")


def test_the_agent_is_the_packaged_one():
    command = Path(f"/proc/{show('pecmp-agent', 'MainPID')}/cmdline").read_text().split("\0")
    assert "/usr/bin/pecmp" in command
    assert "agent programs" in run("/usr/bin/pecmp", "doctor")


def test_the_controller_may_read_no_other_key():
    readable = run("runuser", "-u", "pecmp", "--", "find", ".", "-readable", cwd=SETTINGS / "certs")
    assert set(readable.split()) == {".", "./ca.pem", "./controller-main.pem"}


def test_the_fabric_converges(lab):
    serve_every_switch(lab, *OVER_TLS)
    run("systemctl", "restart", "pecmp-switchemu")
    place = "--netns", lab["h2"].netns, "--cgroup", lab.record.node_cgroup("h2")
    agent = sys.executable, "-m", "pecmp_cli", "agent", "--node", "h2", *place, *OVER_TLS
    asyncio.run(lab.add_daemon("h2", [*agent, "--ready-file", READY_FILE]))
    until(lambda: in_sync(*OVER_TLS) == set(lab.nodes), "every node")


def test_a_services_connections_fail_over_before_and_after_restarts(lab, pairs):
    fail_over(lab, pairs, "leaf1")
    for unit in UNITS:
        earlier = show(unit, "MainPID")
        run("systemctl", "restart", unit)
        assert show(unit, "MainPID") not in (earlier, "0"), journal(unit)
        exchange(pairs)
    until(lambda: in_sync(*OVER_TLS) == set(lab.nodes), "every node to return")
    fail_over(lab, pairs, "leaf2")


def test_without_options_the_daemons_meet_at_the_socket(lab):
    asyncio.run(lab.daemons["h2"].stop())
    for name in ("controller.env", "agent.env"):
        (SETTINGS / name).write_text("")
    serve_every_switch(lab)
    run("systemctl", "restart", *UNITS)
    at_the_socket = "--controller", "unix:/run/pecmp/controller.sock"
    until(lambda: in_sync(*at_the_socket) == set(lab.nodes) - {"h2"}, "the nodes")


def test_a_daemon_that_cannot_start_says_why_and_goes_on_trying():
    (SETTINGS / "agent.env").write_text("PECMP_NODE=h1    # by default, the short host name\n")
    run("systemctl", "restart", "pecmp-agent", check=False)
    until(lambda: int(show("pecmp-agent", "NRestarts")) > 5, "more tries than systemd's default")
    assert "give the comment a line of its own" in journal("pecmp-agent")
    (SETTINGS / "agent.env").write_text("")
    until(lambda: show("pecmp-agent", "ActiveState") == "active", "the agent")


def test_an_upgrade_restarts_the_agent_which_adopts_its_state(lab, pairs):
    earlier, adoptions = show("pecmp-agent", "MainPID"), journal("pecmp-agent").count("adopted")
    run("dpkg", "--install", *Path("dist").glob("*.deb"))
    assert show("pecmp-agent", "MainPID") not in (earlier, "0")
    until(lambda: journal("pecmp-agent").count("adopted") > adoptions, "the adoption")
    exchange(pairs)


def test_purging_the_package_ends_the_protection(lab, pairs):
    run("apt-get", "purge", "--yes", "pecmp-agent")
    services = Path("/sys/fs/cgroup/system.slice")
    assert [bpf.cgroup.attached(services, hook) for hook in bpf.cgroup.Hook] == [[], []]
    with pytest.raises(TimeoutError):
        fail_over(lab, pairs, "leaf3", patience=10)
