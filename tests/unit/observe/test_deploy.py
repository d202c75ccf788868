"""What can be checked of deploy/ and compose.yaml without running them."""

import re
import subprocess
from importlib.metadata import version

import pytest
import yaml

from deploy.grafana import dashboard
from tests.prometheus import ANNOTATIONS, PANELS
from tests.support import ROOT

COMPOSE = yaml.safe_load((ROOT / "compose.yaml").read_text())
RULES = yaml.safe_load((ROOT / "deploy/prometheus/alerts.yml").read_text())
ALERTS = {rule["alert"]: rule["expr"] for group in RULES["groups"] for rule in group["rules"]}


def test_the_committed_dashboard_is_the_generated_one():
    remedy = "run python -m deploy.grafana.dashboard"
    assert dashboard.FILE.read_text(encoding="utf-8") == dashboard.as_json(), remedy


def test_the_dashboard_library_is_for_the_pinned_grafana():
    release = version("grafana-foundation-sdk").partition("!")[2].rpartition(".")[0]
    assert f"grafana/grafana:{release}." in COMPOSE["services"]["grafana"]["image"]


def test_queries_use_only_documented_metrics():
    queries = [
        *ALERTS.values(),
        *ANNOTATIONS.values(),
        *(q for each in PANELS.values() for q in each),
    ]
    used = {name.removesuffix("_bucket") for name in re.findall(r"pecmp_\w+", " ".join(queries))}
    documented = re.findall(r"`(pecmp_\w+)`", (ROOT / "docs/metrics.md").read_text())
    assert used - set(documented) == set()


@pytest.mark.parametrize("file", ["deploy/prometheus/alerts.test.yml", "docs/monitoring.md"])
def test_every_alert_is_tested_and_documented(file):
    assert set(re.findall(r"Pecmp\w+", (ROOT / file).read_text())) == ALERTS.keys()


@pytest.mark.needs("promtool")
@pytest.mark.parametrize(
    "arguments",
    [
        "test rules prometheus/alerts.test.yml",
        "check config prometheus/prometheus.yml",
        "check config --syntax-only compose/prometheus.yml",
    ],
)
def test_promtool_accepts(arguments):
    command = ["promtool", *arguments.split()]
    result = subprocess.run(command, cwd=ROOT / "deploy", capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize("name", COMPOSE["services"])
def test_a_service_is_pinned_confined_and_watched(name):
    service = COMPOSE["services"][name]
    image = service.get("image") or service["build"]["args"]["PYTHON_IMAGE"]
    assert re.fullmatch(r"\$\{\w+_IMAGE:-[\w/-]+:v?\d+\.\d+\.\d+[\w-]*\}", image)
    assert service["cap_drop"] == ["ALL"]
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
    assert "healthcheck" in service or name == "certs"
    mounts = [volume.split(":")[0] for volume in service["volumes"] if isinstance(volume, str)]
    assert all((ROOT / source).exists() or source in COMPOSE["volumes"] for source in mounts)
