"""`pecmp lab`, and what is left when it is done or killed."""

import asyncio
import os
import random
import resource
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from pecmp.errors import PecmpError
from pecmp_lab import Lab
from pecmp_lab.processes import cgroups
from pecmp_lab.processes.cgroups import own_cgroup
from pecmp_lab.setup import namespaces
from pecmp_lab.setup.remains import known_labs
from pecmp_lab.setup.teardown import remove_lab
from pecmp_lab.waiting import until
from pecmp_lab.workloads import Datagrams, RequestResponse
from tests.support import FABRICS, pecmp, pecmp_json

LEAF_SPINE = FABRICS / "leaf-spine.yaml"
PECMP = [sys.executable, "-m", "pecmp_cli"]


class Sandbox:
    """A folder of labs and a lab name that no other run uses."""

    def __init__(self, folder):
        self.folder = folder / "labs"
        self.name = f"t{os.getpid()}"
        self.env = {**os.environ, "PECMP_LAB_DIR": str(self.folder)}

    def lab(self, *arguments, **options):
        return pecmp("lab", *arguments, env=self.env, **options)

    def json(self, *arguments):
        return pecmp_json("lab", *arguments, env=self.env)

    def start(self, *arguments, **options):
        return subprocess.Popen([*PECMP, *map(str, arguments)], env=self.env, **options)

    def leftovers(self):
        mounts = Path("/proc/self/mountinfo").read_text().splitlines()
        found = [mount for mount in mounts if str(self.folder) in mount]
        found += [*own_cgroup().glob(f"pecmp-{self.name}-*"), *self.folder.parent.iterdir()]
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if bytes(self.folder) in (process / "environ").read_bytes():
                    found.append((process / "cmdline").read_bytes())
        return found


@pytest.fixture
def sandbox():
    with tempfile.TemporaryDirectory(prefix="pecmp") as folder:
        sandbox = Sandbox(Path(folder))
        yield sandbox
        for lab in sandbox.folder.glob("*"):
            remove_lab(lab)


@pytest.mark.needs("ping")
def test_a_labs_life(sandbox, tmp_path):
    interfaces = socket.if_nameindex()
    started = sandbox.json("up", LEAF_SPINE, "--lab", sandbox.name, "--agent", "off")
    assert started == sandbox.json("inspect")
    assert set(started["daemons"]) == {"controller", "switchemu"}
    assert len(started["metrics"]) == 2
    assert [(lab["name"], lab["state"]) for lab in sandbox.json("list")["labs"]] == [
        (sandbox.name, "up")
    ]
    assert "exists already" in sandbox.lab("up", LEAF_SPINE, "--lab", sandbox.name, code=1).stderr

    done = sandbox.lab("exec", "h1", "--", "sh", "-c", "cat; echo e >&2; exit 7", input="i", code=7)
    assert (done.stdout, done.stderr) == ("i", "e\n")
    assert "has no node 'h11'; try h1" in sandbox.lab("exec", "h11", "--", "true", code=2).stderr

    ping = "exec", "h1", "--", "ping", "-c1", started["hosts"]["h2"]["ipv6"]
    sandbox.lab("fault", "--lab", sandbox.name, "blackhole", "tor2", "--toward", "h2")
    sandbox.lab(*ping, "-W0.1", code=1)
    assert [fault["toward"] for fault in sandbox.json("heal")["healed"]] == ["h2"]

    pcap = tmp_path / "tor1.pcap"
    with sandbox.start("lab", "capture", "tor1", "-w", pcap, stderr=subprocess.PIPE) as capture:
        capture.stderr.readline()
        sandbox.lab(*ping)
        while socket.inet_pton(socket.AF_INET6, ping[-1]) not in pcap.read_bytes():
            time.sleep(0.01)
        capture.send_signal(signal.SIGTERM)
    assert capture.returncode == 0

    sandbox.lab("exec", "h1", "--", "sh", "-c", "setsid sleep 600 >/dev/null 2>&1 &")
    assert sandbox.json("down")["removed"]
    assert not sandbox.json("down", "--lab", sandbox.name)["removed"]
    assert (sandbox.leftovers(), socket.if_nameindex()) == ([], interfaces)


async def test_a_killed_up_is_cleaned_up_while_another_lab_runs_on(sandbox, start_lab):
    """Each kill comes a random time after a random one of the steps that `up` can be seen at."""
    folder = sandbox.folder / sandbox.name
    steps = [".", "plan.json", "netns/h2", "netns/tor2", "daemons", "daemons/agent.ready"]
    chance = random.Random()  # unseeded: the moments depend on the machine anyway
    other = await start_lab(LEAF_SPINE)
    h1, h2 = other.hosts
    async with RequestResponse(h1, h2, 4) as tcp, Datagrams(h1, h2, 4, rate=20) as udp:
        for step in [chance.choice(steps[:2]), chance.choice(steps[2:4]), *steps[4:]]:
            with sandbox.start("lab", "up", LEAF_SPINE, "--lab", sandbox.name) as up:
                await until((folder / step).exists, step)
                await asyncio.sleep(delay := chance.uniform(0, 0.05))
                up.kill()
            print(f"killed {delay:.3f} s after {step}")
            for _ in range(2):
                await asyncio.to_thread(sandbox.lab, "down", "--lab", sandbox.name)
            # A daemon that had not yet joined the lab's cgroup ends when it finds that gone.
            await until(lambda: not sandbox.leftovers(), "nothing to be left")
        await asyncio.to_thread(sandbox.lab, "up", LEAF_SPINE, "--lab", sandbox.name)
        await asyncio.to_thread(sandbox.lab, "down")
        assert sandbox.leftovers() == []
        await tcp.progress()
        await udp.settle(timeout=60)
        assert udp.lost == 0 < udp.sent
    assert all(daemon.pid for daemon in other.daemons.values())


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
async def test_an_interrupted_up_cleans_up_by_itself(sandbox, number):
    never_ready = f"--switchemu-arg=--controller=unix:{sandbox.folder}/absent"
    with sandbox.start("lab", "up", LEAF_SPINE, "--lab", sandbox.name, never_ready) as up:
        await until((sandbox.folder / sandbox.name / "netns").exists, "namespaces")
        up.send_signal(number)
    assert up.returncode == 128 + number
    assert sandbox.leftovers() == []


async def test_a_lab_does_not_outlive_a_killed_program(sandbox):
    program = (
        "import asyncio, os, sys, pecmp_lab\n"
        "lab = asyncio.run(pecmp_lab.Lab.up(*sys.argv[1:], datapath='kernel'))\n"
        "lab['h1'].spawn('sleep', 600)\n"
        "os.kill(os.getpid(), 9)"
    )
    command = [sys.executable, "-c", program, LEAF_SPINE, sandbox.name]
    assert subprocess.run(command, env=sandbox.env).returncode == -signal.SIGKILL
    await until(lambda: not sandbox.leftovers(), "nothing to be left")


def test_a_daemon_that_fails_to_start_is_quoted_and_leaves_nothing(sandbox):
    failed = sandbox.lab("up", LEAF_SPINE, "--lab", sandbox.name, "--agent-arg=--bogus", code=1)
    assert "agent exited with 2" in failed.stderr
    assert "--bogus" in failed.stderr
    assert sandbox.leftovers() == []


def limit(files):
    return lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (files, files))


def test_a_small_lab_starts_with_the_open_files_that_it_asks_for(sandbox):
    up = "up", FABRICS / "leaf-spine.yaml", "--lab", sandbox.name
    refusal = sandbox.lab(*up, preexec_fn=limit(40), code=2).stderr
    sandbox.lab(*up, preexec_fn=limit(int(refusal.partition("ulimit -n ")[2].partition("`")[0])))


@pytest.mark.needs("ip")
def test_a_lab_of_100_nodes_starts_under_the_usual_limits(sandbox, tmp_path):
    fabric = tmp_path / "large.yaml"
    sizes = "pods: 4, racks_per_pod: 4, hosts_per_rack: 4, leaves_per_pod: 3, spines_per_plane: 3"
    fabric.write_text(f"clos: {{{sizes}}}")
    up = "up", fabric, "--lab", sandbox.name
    assert "needs 125 open files" in sandbox.lab(*up, preexec_fn=limit(100), code=2).stderr
    sandbox.lab(*up, preexec_fn=limit(1024))
    lab = sandbox.json("inspect")
    assert len(lab["hosts"]) + len(lab["switches"]) == 101
    assert "agent.2" in lab["daemons"]
    assert all(daemon["pid"] for daemon in lab["daemons"].values())
    neighbours = sandbox.lab("exec", "tor1", "--", "ip", "-4", "neighbour").stdout.splitlines()
    assert [line.split()[-1] for line in neighbours] == ["PERMANENT"] * 7


@pytest.mark.needs("tcpdump", "ping")
def test_down_lets_programs_finish_and_ends_whatever_watches(sandbox, tmp_path):
    sandbox.folder /= "a-folder-whose-path-is-too-long-for-a-unix-socket-" * 2
    sandbox.env["PECMP_LAB_DIR"] = str(sandbox.folder)
    short_cut = Path(sandbox.json("up", LEAF_SPINE, "--lab", sandbox.name)["controller"][5:]).parent
    lab, pcap = ("--lab", sandbox.name), tmp_path / "h1.pcap"
    dump = "tcpdump", "--immediate-mode", "-Z", "root", "-i", "to-tor1", "-w", pcap, "icmp"
    commands = [
        ("lab", "exec", "h1", "--", *dump),
        ("lab", "capture", "h1", "-w", tmp_path / "own.pcap"),
        ("events", *lab),
        ("status", "--watch", *lab),
        ("lab", "exec", "h2", "--", "sh", "-c", "trap '' TERM; echo deaf; sleep 600"),
    ]
    sandbox.env["PYTHONUNBUFFERED"] = "1"
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with ExitStack() as stack:
        programs = [stack.enter_context(sandbox.start(*one, **output)) for one in commands]
        for program in programs:
            stack.callback(program.kill)
            assert program.stdout.readline()
        sandbox.lab("exec", "h1", "--", "ping", "-4", "-c1", "-p", "c0ffee", "h2")
        sandbox.lab("down")
        assert [program.wait(60) for program in programs] == [0, 0, 0, 0, -signal.SIGKILL]
    assert bytes.fromhex("c0ffeec0ffee") in pcap.read_bytes()
    assert not short_cut.is_symlink()


def restart_machine(folder, cgroup):
    cgroups.remove(cgroup)
    for netns in folder.glob("netns/*"):
        namespaces.remove(netns)
        netns.touch()


def lose_power(folder, cgroup):
    restart_machine(folder, cgroup)
    (folder / "lab.json").write_text("")


def lose_a_namespace(folder, cgroup):
    namespaces.remove(folder / "netns/h1")


def remove_the_files(folder, cgroup):
    shutil.rmtree(folder, ignore_errors=True)  # the namespaces are busy


def remove_the_folder(folder, cgroup):
    for netns in folder.glob("netns/*"):
        namespaces.remove(netns)
    shutil.rmtree(folder)


@pytest.mark.parametrize(
    "accident", [restart_machine, lose_power, lose_a_namespace, remove_the_files, remove_the_folder]
)
async def test_commands_go_by_what_is_really_there(sandbox, monkeypatch, accident):
    monkeypatch.setenv("PECMP_LAB_DIR", str(sandbox.folder))

    def up():
        return Lab.up(LEAF_SPINE, sandbox.name, datapath="none")

    old = await up()
    accident(old.record.folder, old.record.cgroup)
    assert known_labs() == {sandbox.name: "broken"}
    if old.record.cgroup.exists():
        with pytest.raises(PecmpError, match="exists already, and is broken; run `pecmp lab down"):
            await up()
        assert sandbox.json("down")["removed"]
        assert (known_labs(), old.record.cgroup.exists()) == ({}, False)
    new = await up()
    old.close()
    assert known_labs() == {sandbox.name: "up"}
    new.close()
    assert sandbox.leftovers() == []


async def test_a_copy_of_a_record_gives_no_power_over_the_lab(start_lab, tmp_path):
    lab = await start_lab(LEAF_SPINE, datapath="none")
    program = lab["h1"].spawn("sleep", 600)
    for name in (lab.name, "other"):
        (tmp_path / "labs" / name).mkdir(parents=True)
        shutil.copy(lab.record.folder / "lab.json", tmp_path / "labs" / name)
        assert remove_lab(tmp_path / "labs" / name)
    assert (program.returncode, lab.record.is_up) == (None, True)


@pytest.mark.needs("ping")
def test_a_fault_ends_on_time_after_its_command_has(sandbox):
    sandbox.lab("up", LEAF_SPINE, "--lab", sandbox.name, "--datapath", "kernel")
    cut = sandbox.json("fault", "partition", "h1,h1", "--toward", "h2", "--duration", "100ms")
    assert (cut["node"], cut["toward"], cut["duration"]) == ("h1", "h2", 0.1)
    sandbox.lab("fault", "delay", "h1", "--delay", "30ms")
    while len(faults := sandbox.json("inspect")["faults"]) > 1:
        pass
    assert [fault["kind"] for fault in faults] == ["delay"]
    reply = sandbox.lab("exec", "h1", "--", "ping", "-c1", "h2").stdout
    assert float(reply.split("time=")[1].split()[0]) >= 30
    sandbox.lab("down")
    assert sandbox.leftovers() == []
