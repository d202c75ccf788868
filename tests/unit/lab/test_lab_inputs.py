"""What the lab refuses, and what it says where it cannot run. None of this needs root."""

import math
import os
import sys
from ipaddress import ip_address

import pytest

from pecmp.errors import InputError, PecmpError
from pecmp.formats import load_fabric
from pecmp.packet import Packet
from pecmp_cli.output import print_table
from pecmp_lab import Blackhole, Delay, Down, Flap, Loss, Partition, Rate, doctor, registry
from pecmp_lab.faults.kinds import fault_from_json
from pecmp_lab.processes import cgroups
from pecmp_lab.setup.teardown import remove_lab
from pecmp_lab.workloads import DatagramFlow, Flow
from pecmp_runtime.bpf import library
from tests.support import FABRICS, pecmp

PACKET = Packet(ip_address("10.0.1.1"), ip_address("10.0.2.1"))


@pytest.fixture(autouse=True)
def labs(tmp_path, monkeypatch):
    monkeypatch.setenv("PECMP_LAB_DIR", str(tmp_path / "labs"))
    return tmp_path / "labs"


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Blackhole("leaf9"), "has no node 'leaf9'"),
        (lambda: Blackhole("leaf1", "h1"), "no link joins leaf1 and h1"),
        (lambda: Blackhole("tor1", "leaf1", link=3), "no link 3 to leaf1; it has 2"),
        (lambda: Blackhole("leaf1", both_ways=True), "names no neighbour"),
        (lambda: Blackhole("leaf1", share=0), "0 is not a share"),
        (lambda: Blackhole("leaf1", port=65536), "65536 is not a port"),
        (lambda: Loss("leaf1", probability=5), "5 is not a probability"),
        (lambda: Loss("leaf1", probability=math.nan), "nan is not a probability"),
        (lambda: Flap("leaf1", period=0), "cannot flap every 0 s"),
        (lambda: Rate("leaf1", speed=10), "cannot shape a link to 10 bit/s"),
        (lambda: Down("leaf1", duration=0), "cannot last 0 s"),
        (lambda: Delay("leaf1", delay=11), "cannot delay a link by 11 s"),
        (lambda: Delay("leaf1", delay=0.1, jitter=0.2), "jitter cannot be 0.2 s"),
        (lambda: Delay("leaf1", delay=0.1, reorder=True), "only jitter can reorder"),
        (lambda: Delay("leaf1", delay="50ms"), "delay cannot be '50ms'; give a number"),
        (lambda: Down("leaf1", duration="1s"), "duration cannot be '1s'; give a number"),
        (lambda: Blackhole(["leaf1", "leaf2"]), "is not a node; give one"),
        (lambda: Partition("h1", "leaf1"), "leaf1 is a switch"),
        (lambda: Partition(["h1", "h2"], "h2"), "h2 is on both sides"),
        (lambda: Partition("h1", []), "a side of the partition is empty"),
    ],
)
def test_a_fault_that_cannot_be_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make().ends(load_fabric(FABRICS / "uneven.yaml").topology)


@pytest.mark.parametrize(
    ("fault", "text"),
    [
        (Blackhole("a", "b", share=0.25, port=80), "blackhole a → b, 25% of flows, port 80"),
        (Loss("a", "b", both_ways=True), "loss a ↔ b, 5%"),
        (Down("a", "b", link=2), "down a ↔ b link 2"),
        (Flap("a"), "flap a, every 1 s"),
        (Rate("a", speed=1e7), "rate a, 10Mbit/s"),
        (Delay("a", delay=0.005, jitter=0.001, duration=2), "delay a, 5 ms ± 1 ms, for 2 s"),
        (Partition(["a", "b"], "c"), "partition a,b → c"),
    ],
)
def test_a_fault_describes_itself_and_survives_storage(fault, text):
    assert (str(fault), fault_from_json(fault.as_json())) == (text, fault)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["inspect"], "no lab runs; start one"),
        (["fault", "down", "leaf1", "--speed", "1M"], "--speed does not apply to down"),
        (["fault", "rate", "leaf1"], "rate needs a speed"),
        (["fault", "loss", "leaf1", "--probability", "some"], "'some' is not a share"),
        (["up", FABRICS / "uneven.yaml", "--min-rto", "5"], "not a duration with a unit"),
    ],
)
def test_commands_refuse_bad_arguments(arguments, cause):
    assert cause in pecmp("lab", *arguments, code=2).stderr


def test_which_lab_is_meant(labs):
    registry.claim("a")
    with pytest.raises(PecmpError, match="lab a is incomplete; run `pecmp lab down --lab a`"):
        registry.find_lab()
    with registry.locked(labs / "a"):
        assert registry.lab_state("a") == "busy"
    registry.claim("b")
    with pytest.raises(InputError, match=r"several labs run \(a, b\); name one"):
        registry.find_lab()
    with pytest.raises(InputError, match="there is no lab 'c'"):
        registry.find_lab("c")


def test_down_leaves_a_folder_that_is_no_lab(labs):
    (registry.claim("mine") / "thesis.tex").touch()
    with pytest.raises(PecmpError, match="is not a lab"):
        remove_lab(labs / "mine")
    assert (labs / "mine/thesis.tex").exists()


def findings():
    return {finding.name: finding for finding in doctor.examine()}


def test_without_root_doctor_gives_the_command_to_run(monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    monkeypatch.setattr(sys, "argv", ["/my env/bin/pecmp", "demo"])
    found = findings()
    assert found["root"].remedy == "run: sudo '/my env/bin/pecmp' demo"
    assert (found["BPF"].verdict, found["cgroup v2"].detail) == ("untested", "needs root")
    with pytest.raises(PecmpError, match=r"a lab needs root \(this is user 1000\); run: sudo"):
        doctor.require_lab_support()


def test_doctor_names_a_missing_library_and_cgroup(monkeypatch):
    def no_cgroup():
        raise PecmpError("cgroup v2 is not mounted")

    monkeypatch.setattr(os, "geteuid", lambda: 0)
    monkeypatch.setattr(cgroups, "own_cgroup", no_cgroup)
    monkeypatch.setattr(library, "SONAME", "libbpf.so.absent")
    monkeypatch.setattr(library, "OLD_SONAME", "libbpf.so.absent")
    library.libbpf.cache_clear()
    found = findings()
    assert "apt install libbpf1" in found["libbpf"].remedy
    assert "mount -t cgroup2" in found["cgroup v2"].remedy


def test_a_flows_figures():
    assert Flow(PACKET, times=[0.5, 1.5, 2, 5, 9]).longest_stall(1, 6) == 3
    flow = DatagramFlow(PACKET, sender=None, sent=6, arrivals=[0, 3, 1, 3, 2])
    assert (flow.lost, flow.duplicated, flow.reordered) == (2, 1, 2)


@pytest.mark.parametrize(
    ("folder", "cause"),
    [
        ("x" * 256, "is too long"),
        ("x/" * 300, "is too long"),
        ("{node}", "holds {node}"),
        ("file/labs", "cannot keep labs in .*Not a directory"),
    ],
    ids=["long name", "long path", "template", "under a file"],
)
def test_a_folder_that_cannot_hold_labs_is_refused(tmp_path, monkeypatch, folder, cause):
    (tmp_path / "file").touch()
    monkeypatch.setenv("PECMP_LAB_DIR", str(tmp_path / folder))
    for call in (registry.lab_names, lambda: registry.claim("a")):
        with pytest.raises(InputError, match=cause):
            call()


def test_what_else_is_in_the_folder_is_not_listed(labs):
    (registry.claim("mine") / "lab.json").write_text('{"of": "another tool"}')
    (labs / "notes.txt").touch()
    assert registry.lab_names() == []
    with pytest.raises(PecmpError, match="is not a lab"):
        remove_lab(labs / "mine")


def test_a_table_shows_all_of_a_long_path(capsys):
    print_table(("daemon", "log"), [("agent", "/" + "x" * 500)])
    assert capsys.readouterr().out.count("x") == 500
