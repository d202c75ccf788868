"""scripts/tools.txt, and the installer that reads it."""

import re

import pytest

from scripts import tools
from scripts.debian import Unavailable
from tests.support import ROOT

TOOLS = tools.read_tools()


def test_every_tool_that_a_test_asks_for_is_listed():
    text = "".join(file.read_text() for file in (ROOT / "tests").rglob("*.py"))
    marks = re.findall(r"mark\.needs\(([^)]*)\)", text)
    assert len(marks) > 10
    assert {name for mark in marks for name in re.findall(r'"(.+?)"', mark)} <= TOOLS.keys()


def test_every_target_is_one_that_make_asks_for():
    asked = set(re.findall(r"tools-(\w+)", (ROOT / "Makefile").read_text()))
    assert {tool.target for tool in TOOLS.values()} == asked


@pytest.fixture
def bare_machine(monkeypatch):
    """Notes what would be installed. No archive can be reached."""

    def no_archive(*suites):
        raise Unavailable("no mirror")

    installed = []
    monkeypatch.setattr(tools.Tool, "present", False)
    monkeypatch.setattr(tools.shutil, "which", lambda name: name)
    monkeypatch.setattr(tools, "install", installed.extend)
    monkeypatch.setattr(tools, "archive", no_archive)
    return installed


def test_no_server_is_ever_installed(bare_machine, capsys):
    tools.main(["demo", "test"])
    assert {"libbpf1", "iproute2"} <= set(bare_machine)
    assert not {"iperf3", "mosquitto", "nftables", "prometheus", "redis-server"} & set(bare_machine)
    assert "tests that need mosquitto will not run: no mirror" in capsys.readouterr().err
