"""The lab's API, on the kernel's own routing, which starts fastest."""

import asyncio
import errno
import os
import signal
import socket
from pathlib import Path

import pytest

from pecmp.errors import InputError, PecmpError
from pecmp.formats import parse_fabric
from pecmp_lab import Lab
from pecmp_lab.bpf.flow_records import flow_of
from pecmp_lab.processes.daemons import READY_FILE
from pecmp_lab.processes.node import CommandError
from pecmp_lab.waiting import LabTimeoutError
from pecmp_lab.workloads import Bulk, CorruptionError, Datagrams, RequestResponse
from pecmp_runtime.netns import entered, temporary
from tests.support import FABRICS


@pytest.fixture
async def lab(shared_lab):
    return await shared_lab(FABRICS / "leaf-spine.yaml", datapath="kernel")


async def test_a_command_runs_in_the_hosts_namespace_and_cgroup(lab):
    done = await lab["h1"].run("sh", "-c", "readlink /proc/self/ns/net; cat /proc/self/cgroup")
    assert f"net:[{lab['h1'].netns.stat().st_ino}]" in done.stdout
    assert f"{lab.record.cgroup.name}/nodes/h1\n" in done.stdout


async def test_a_command_sees_the_labs_names_and_interfaces_and_the_machine_does_not(lab):
    before = Path("/etc/hosts").read_text(), socket.gethostname()
    done = await lab["h1"].run("sh", "-c", "uname -n; getent ahostsv4 h2; ls /sys/class/net")
    assert {"h1", lab["h2"].ipv4, "to-tor1"} <= set(done.stdout.split())
    assert (Path("/etc/hosts").read_text(), socket.gethostname()) == before


async def test_streams_environment_and_exit_code(lab):
    script = 'cat; echo "$WORD" >&2; exit 3'
    done = await lab["h1"].run("sh", "-c", script, input="in", env={"WORD": "a b"}, check=False)
    assert (done.stdout, done.stderr, done.returncode) == ("in", "a b\n", 3)
    with pytest.raises(CommandError, match=r"exited with 127\n.*cannot run 'no-such-program'"):
        await lab["h1"].run("no-such-program")
    with pytest.raises(LabTimeoutError, match="`sleep 60` to end"):
        await lab["h1"].run("sleep", 60, timeout=0.05)


@pytest.mark.needs("ss")
async def test_a_socket_belongs_to_the_hosts_cgroup(lab):
    listener = lab["h2"].socket()
    listener.bind(("", 4000))
    listener.listen()
    await lab["h2"].wait_listening(4000)
    listing = await lab["h2"].run("ss", "--listening", "--tcp", "--cgroup")
    assert listing.stdout.split()[-1].endswith(f"{lab.record.cgroup.name}/nodes/h2")
    with pytest.raises(OSError, match=os.strerror(errno.EPROTONOSUPPORT)):
        lab["h2"].socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_UDP)


@pytest.mark.parametrize("version", [4, 6])
async def test_streams_and_the_path_that_they_take(lab, version):
    async def shout(reader, writer):
        writer.write((await reader.readline()).upper())

    await lab["h2"].start_server(shout, 7)
    with lab.record_paths() as seen:
        reader, writer = await lab["h1"].open_connection(lab["h2"].address(version), 7)
        writer.write(b"hello\n")
        assert await reader.readline() == b"HELLO\n"
    first, tor, leaf, *rest = seen.path(writer.get_extra_info("socket"))
    assert (first, tor, leaf[:4], rest) == ("h1", "tor1", "leaf", ["tor2", "h2"])


async def test_a_capture_holds_what_the_recorder_says_crossed_that_node(lab, tmp_path):
    with lab.record_paths() as seen, lab.capture("leaf1", "to-tor1") as capture:
        async with Datagrams(lab["h1"], lab["h2"], 64, limit=2, dscp=10) as load:
            await load.progress(size=2 * load.size)
    paths = seen.paths()
    crossing = {f.packet.src_port for f in load.flows if "leaf1" in paths[flow_of(f.packet)]}
    # IPv4, with DSCP 10.
    datagrams = [frame for frame in capture.frames if frame.data[12:16] == b"\x08\x00\x45\x28"]
    assert crossing  # missed by all 64 flows once in 10^8 runs
    assert sorted(int.from_bytes(f.data[34:36]) for f in datagrams) == sorted(2 * list(crossing))
    assert {(frame.port, frame.outgoing) for frame in datagrams} == {("to-tor1", False)}
    [journey] = seen.journeys()[flow_of(load.flows[0].packet)]
    assert (journey.packet, journey.sent) == (load.flows[0].packet, 2)

    from scapy.utils import RawPcapReader

    capture.write(tmp_path / "leaf1.pcap")
    with RawPcapReader(str(tmp_path / "leaf1.pcap")) as pcap:
        assert [data for data, _ in pcap] == [frame.data for frame in capture.frames]


async def test_workloads_notice_a_wrong_byte(lab):
    load = RequestResponse(lab["h1"], lab["h2"])

    async def meddle():
        async with load:
            await load.progress()
            load.flows[0].client.send(b"extra")
            await load.progress(size=10**9)

    with pytest.raises(CorruptionError, match="is corrupt after byte"):
        await meddle()


async def test_reset_ends_a_server_that_left_its_parent(lab):
    await lab["h1"].run("setsid", "--fork", "sleep", 60)
    assert (lab["h1"].cgroup / "cgroup.procs").read_text()
    await lab.reset()
    assert not (lab["h1"].cgroup / "cgroup.procs").read_text()


async def test_a_lab_has_no_way_out(lab):
    with temporary() as empty, entered(empty):
        built_in = {name for _, name in socket.if_nameindex()}
    for node in lab.nodes.values():
        with entered(node.netns):
            names = {name for _, name in socket.if_nameindex()}
        assert names == built_in | {port.name for port in node.ports}


async def test_daemons_can_be_added_and_controlled_from_another_process(start_lab):
    lab = await start_lab(FABRICS / "leaf-spine.yaml", datapath="none")
    await lab.add_daemon("extra", ["sh", "-c", 'echo {} > "$0"; exec sleep 60', READY_FILE])
    daemon = Lab.attach(lab.name).daemons["extra"]
    first = daemon.pid
    await daemon.restart()
    assert daemon.pid not in (first, None)
    await daemon.stop()
    assert daemon.pid is None
    with pytest.raises(PecmpError, match="broken exited with 4; its log ends:\nno good"):
        await lab.add_daemon("broken", ["sh", "-c", "echo no good; exit 4", READY_FILE])


async def test_a_spawned_program_can_be_awaited_and_signalled(lab):
    program = lab["h1"].spawn("sh", "-c", "echo ready; exec sleep 60")
    await program.wait_for_output("ready")
    program.send_signal(signal.SIGTERM)
    assert await program.wait() == -signal.SIGTERM


async def test_a_link_with_a_speed_is_shaped(start_lab):
    text = "hosts: [a, b]\nswitches: [s]\nlinks: [[a, s], {ends: [s, b], speed: 8M}]"
    lab = await start_lab(parse_fabric(text).topology, datapath="kernel")
    start = asyncio.get_running_loop().time()
    async with Bulk(lab["a"], lab["b"], size=200_000) as load:
        await load.finish()
    # A busy machine can only make it slower.
    assert 8 * 200_000 / (load.flows[0].times[-1] - start) < 8e6


async def test_any_text_can_name_a_node(start_lab):
    text = """
    hosts: ["../a $(x)", "-b"]
    switches: ["cgroup.procs"]
    links: [["../a $(x)", cgroup.procs], ["-b", cgroup.procs]]
    """
    lab = await start_lab(parse_fabric(text).topology)
    async with RequestResponse(lab["../a $(x)"], lab["-b"]) as load:
        await load.progress()


async def test_wrong_options_are_refused_and_leave_nothing(start_lab, tmp_path, monkeypatch):
    monkeypatch.setenv("PECMP_LAB_DIR", str(tmp_path / "labs"))
    for options, cause in [
        ({"datapath": "dpdk"}, "there is no datapath 'dpdk'"),
        ({"agent": ["tor1"]}, "tor1 is a switch"),
        ({"min_rto": 5}, "minimum RTO cannot be 5 s"),
        ({"sysctls": {"vm.swappiness": 1}}, "would change the whole machine"),
        ({"sysctls": {"net.ipv4.nothing": 1}}, "cannot set net.ipv4.nothing to 1"),
        ({"name": "../up"}, "cannot name a lab"),
    ]:
        with pytest.raises(InputError, match=cause):
            await start_lab(FABRICS / "leaf-spine.yaml", **options)
    assert not list(tmp_path.iterdir())
