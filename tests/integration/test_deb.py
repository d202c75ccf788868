"""The agent's Debian package: unpacked, never installed, and run on the distribution's Python."""

import asyncio
import json
import os
import re
import ssl
import subprocess
import sys
import tarfile
from importlib.metadata import distributions, version
from io import BytesIO
from pathlib import Path

import pytest

from pecmp.formats import parse_fabric
from pecmp_lab.observing.metrics import scrape
from pecmp_lab.processes.daemons import READY_FILE
from pecmp_lab.waiting import PATIENCE, until
from tests.integration.connections import LEAF_SPINE
from tests.integration.test_events import fail_over
from tests.support import ROOT, pecmp

pytestmark = pytest.mark.needs("dpkg-deb", "/usr/bin/python3")

SYSTEM_PYTHON = "/usr/bin/python3"
CODE = "usr/lib/pecmp-agent"
BARE_ENVIRONMENT = {"PATH": "/usr/bin:/bin", "LANG": "C.UTF-8"}


def run(*command, code=0, env=BARE_ENVIRONMENT, cwd="/"):
    result = subprocess.run(command, capture_output=True, text=True, env=env, cwd=cwd)
    assert result.returncode == code, result.stdout + result.stderr
    return result


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    output = tmp_path_factory.mktemp("dist")
    command = sys.executable, "-m", "scripts.build_deb", "--output", output
    subprocess.run(command, cwd=ROOT, umask=0o077, check=True)
    (built,) = output.iterdir()
    return built


@pytest.fixture(scope="module")
def root(package, tmp_path_factory):
    folder = tmp_path_factory.mktemp("root")
    run("dpkg-deb", "--extract", package, folder)
    return folder


@pytest.fixture
def packaged(root):
    return root / "usr/bin/pecmp"


@pytest.fixture
def certs(tmp_path):
    pecmp("certs", tmp_path / "certs", "--fabric", LEAF_SPINE, "--service", "127.0.0.1")
    return tmp_path / "certs"


@pytest.fixture
async def controller(certs, tmp_path):
    """The address of one that demands TLS."""
    address, ready = f"unix:{tmp_path}/sock", tmp_path / "ready"
    command = [sys.executable, "-m", "pecmp_cli", "controller", "--listen", address, "--tls", certs]
    command += ["--store", tmp_path / "store", "--fabric", LEAF_SPINE, "--ready-file", ready]
    with subprocess.Popen(command) as process:
        try:
            await until(ready.exists, "the controller")
            yield address
        finally:
            process.kill()


def agent_command(packaged, lab, *arguments):
    hosts = [f"--node={host.name}" for host in lab.hosts]
    places = "--netns", lab.record.namespaces / "{node}"
    scope = "--cgroup", lab.record.node_cgroups / "{node}"
    return [packaged, "agent", "--controller", lab.controller, *hosts, *places, *scope, *arguments]


async def start_agents(lab, command):
    daemon = await lab.add_daemon("agent", [*command, "--ready-file", READY_FILE])
    async with lab.operator() as operator:
        await operator.wait_converged([host.name for host in lab.hosts], PATIENCE)
    return daemon


def test_the_control_fields_name_the_python_that_the_wheels_fit(package):
    def field(name):
        return run("dpkg-deb", "--field", package, name).stdout.strip()

    minor = int(run(SYSTEM_PYTHON, "--version").stdout.split(".")[1])
    needs = {f"python3 (>= 3.{minor})", f"python3 (<< 3.{minor + 1})", "libbpf1 (>= 1:1.0)"}
    assert needs <= set(field("Depends").split(", "))
    assert field("Version") == version("pecmp")
    assert package.name == "_".join(map(field, ("Package", "Version", "Architecture"))) + ".deb"
    assert package.name.startswith("pecmp-agent_")


def test_it_takes_less_than_80_mib_with_its_byte_code(package, root):
    sources = list(root.rglob("*.py"))
    assert len(list(root.rglob("*.pyc"))) == len(sources) > 0
    declared = int(run("dpkg-deb", "--field", package, "Installed-Size").stdout) * 1024
    sizes = [path.lstat().st_size for path in root.rglob("*")]
    in_blocks = sum(-(-size // 4096) * 4096 for size in sizes)
    assert 0.9 * sum(sizes) < declared <= in_blocks < 80 * 2**20


def test_it_holds_the_unit_and_the_settings_and_enables_nothing(package, root):
    listing = subprocess.run(
        ["dpkg-deb", "--fsys-tarfile", package], stdout=subprocess.PIPE, check=True
    )
    with tarfile.open(fileobj=BytesIO(listing.stdout)) as archive:
        members = [member for member in archive if not member.issym()]
    assert {(m.uid, m.gid, m.mode) for m in members} == {(0, 0, 0o644), (0, 0, 0o755)}
    public = {m.name: m.mode for m in members if m.isfile() and CODE not in m.name}
    assert public == {
        "./etc/pecmp/agent.env": 0o644,
        "./usr/bin/pecmp": 0o755,
        "./usr/lib/systemd/system/pecmp-agent.service": 0o644,
        "./usr/share/doc/pecmp-agent/copyright": 0o644,
    }
    assert run("dpkg-deb", "--info", package, "conffiles").stdout == "/etc/pecmp/agent.env\n"
    settings = (ROOT / "deploy/systemd/agent.env").read_text()
    assert (root / "etc/pecmp/agent.env").read_text() == settings


def test_each_library_has_its_tested_version_and_its_licence(root):
    pinned = (ROOT / "constraints.txt").read_text().split()
    notice = (root / "usr/share/doc/pecmp-agent/copyright").read_text()
    bundled = {one.name: one.version for one in distributions(path=[str(root / CODE)])}
    assert {"pecmp", "grpcio"} <= bundled.keys()
    assert not {"numpy", "scipy", "highspy", "scapy"} & bundled.keys()
    for name, number in bundled.items():
        assert name == "pecmp" or f"{name.lower().replace('_', '-')}=={number}" in pinned
        assert re.search(rf"\n{name} {number}\n=+\n\n--- \S+\n\n\S", notice)


def test_no_file_names_a_path_of_this_machine(root):
    paths = (
        ROOT / "agent/pecmp_agent",
        sys.prefix,
        "pecmp-deb-",
        "pip-build-env",
        "site-packages/ziglang",
    )
    leak = re.compile(b"|".join(re.escape(os.fsencode(path)) for path in paths))
    files = [path for path in root.rglob("*") if path.is_file()]
    assert root / CODE / "pecmp_agent/bpf/agent.bpf.o" in files
    assert [file for file in files if leak.search(file.read_bytes())] == []


def test_the_command_takes_no_code_from_its_caller(packaged, tmp_path):
    for module in ("typer", "pathlib", "sitecustomize"):
        (tmp_path / f"{module}.py").write_text("raise SystemExit('the wrong module')")
    caller = {"env": BARE_ENVIRONMENT | {"PYTHONPATH": str(tmp_path)}, "cwd": tmp_path}
    assert run(packaged, "--version", **caller).stdout == f"pecmp {version('pecmp')}\n"
    assert "--detach" in run(packaged, "agent", "--help", **caller).stdout


def test_a_command_whose_library_is_absent_names_the_remedy(packaged):
    refusal = run(packaged, "verify", LEAF_SPINE, "--json", code=1)
    (line,) = refusal.stderr.splitlines()
    assert re.fullmatch(r"error: this command needs \w+, .* the full pecmp with pip.*", line)
    message = line.removeprefix("error: ")
    assert json.loads(refusal.stdout) == {"ok": False, "error": message, "problems": []}


def test_doctor_tries_what_an_agent_needs(packaged):
    checks = {one["name"] for one in json.loads(run(packaged, "doctor", "--json").stdout)["checks"]}
    assert "agent programs" in checks
    assert "switch program" not in checks


def test_every_module_that_an_agent_may_load_finds_its_libraries(root):
    script = """
import importlib, pkgutil, sys
sys.path.append(sys.argv[1])
for name in "pecmp_agent", "pecmp_runtime", "pecmp_proto":
    for module in pkgutil.walk_packages(importlib.import_module(name).__path__, name + "."):
        print(importlib.import_module(module.name).__name__)
"""
    loaded = run(SYSTEM_PYTHON, "-IBS", "-c", script, root / CODE).stdout.split()
    assert {"pecmp_agent.healing.probing", "pecmp_runtime.tls", "pecmp_proto.rotor"} <= set(loaded)


@pytest.mark.needs("mosquitto", "mosquitto_passwd")
async def test_packaged_agents_fail_over_with_tls_and_mqtt(
    root, packaged, mosquitto, certs, controller, start_lab
):
    lab = await start_lab(LEAF_SPINE, agent=False, controller=controller, tls=certs)
    service = certs / "service-127.0.0.1.pem"
    rules = "--pin", "to=h2,port=7001,via=leaf3", "--spray", "to=h2,protocol=udp,port=7002"
    secured = "--tls", certs, "--metrics-tls", service
    command = agent_command(packaged, lab, *secured, *mosquitto.arguments, *rules)
    agent = await start_agents(lab, command)

    follow = "events", *mosquitto.arguments, "--node=h1", "--json"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    follower = await asyncio.create_subprocess_exec(packaged, *follow, **pipes)
    try:
        assert b"following mqtts:" in await follower.stderr.readline()
        unreported = await fail_over(lab)
        assert unreported
        async with asyncio.timeout(PATIENCE):
            while unreported:
                unreported.discard(json.loads(await follower.stdout.readline())["local_port"])
    finally:
        follower.kill()
        await follower.communicate()

    context = ssl.create_default_context(cafile=certs / "ca.pem")
    context.load_cert_chain(service)
    metrics = await scrape([agent.metrics_url], tls=context)
    assert metrics.total("pecmp_agent_repaths_total") > 0
    assert metrics.total("pecmp_agent_steerings", node="h1") == 2

    operator = "--controller", controller, "--tls", certs
    assert re.search(r"h1 +host +1 +in sync", run(packaged, "status", *operator).stdout)
    assert json.loads(run(packaged, "history", *operator, "--json").stdout)["versions"]
    assert json.loads(run(packaged, "probe", *operator, "--rounds=5", "--json").stdout)["sent"]

    application = """
import socket, sys
sys.path.append(sys.argv[1])
from pecmp_agent.library import Agent
print(*Agent().pin(socket.socket(), via="leaf2", to="h2").paths()[0].nodes)
"""
    public = root / "usr/lib/python3/dist-packages"
    assert {path.name for path in public.iterdir()} == {"pecmp", "pecmp_agent", "pecmp_runtime"}
    pinned = run(*lab["h1"].command(SYSTEM_PYTHON, "-IBS", "-c", application, public))
    assert pinned.stdout == "h1 tor1 leaf2 tor2 h2\n"

    assert sys.prefix not in Path(f"/proc/{agent.pid}/maps").read_text()
    await agent.stop()
    assert "Traceback" not in agent.log
    mosquitto.password.unlink()  # removal must not depend on credentials
    assert run(*command, "--detach").stderr == "detached 8 programs\n"


async def test_packaged_agents_take_a_rotor_fabrics_tables(packaged, start_lab):
    rotor = parse_fabric("schedule: {tors: 4, uplinks: 2, slice: 10ms, speed: 10M}").topology
    lab = await start_lab(rotor, agent=False)
    await start_agents(lab, agent_command(packaged, lab))
    versions = (await lab.metrics("agent")).select("pecmp_agent_version")
    assert [sample.value for sample in versions] == [1] * len(lab.hosts)
