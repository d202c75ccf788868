"""The dashboard's queries, evaluated by promtool on series that are scraped every 15 s."""

import subprocess

import pytest
import yaml

from deploy.grafana.dashboard import VERDICTS
from tests.prometheus import PANELS

pytestmark = pytest.mark.needs("promtool")

# The window is what Grafana works out from the data source that comes with the dashboard.
VARIABLES = {"$fabric": "f", "$__rate_interval": "8s", "$__range": "5m"}
HEALTHY = {
    'up{job="pecmp",instance="ctl"}': 1,
    'up{job="pecmp",instance="h1"}': 1,
    "pecmp_controller_version{}": 1,
    'pecmp_controller_node_lagging{node="h1"}': 0,
    **{
        f'pecmp_controller_node_{name}{{node="{node}"}}': 1
        for name in ("connected", "expected")
        for node in ("h1", "tor1")
    },
}
HOST_OFF = {
    'up{job="pecmp",instance="h1"}': 0,
    'pecmp_controller_node_connected{node="h1"}': 0,
    'pecmp_controller_node_lagging{node="h1"}': 1,
    'pecmp_switch_port_up{node="tor1",peer="h1"}': 0,
    'pecmp_controller_suspect_info{target="h1:eth0 <-> tor1:p1"}': 1,
}
STANDBY = {'pecmp_controller_leader{instance="ctl"}': 1, 'pecmp_controller_leader{instance="b"}': 0}
LINK_DOWN = {
    'pecmp_switch_port_up{node="tor1",port="p1",peer="leaf1"}': 0,
    'pecmp_switch_port_up{node="leaf1",port="p2",peer="tor1"}': 0,
}
STATES = [
    ({}, "Healthy"),
    (STANDBY, "Healthy"),
    (STANDBY | {'pecmp_controller_store_up{instance="b"}': 0}, "Degraded"),
    (STANDBY | {'pecmp_controller_leader{instance="ctl"}': 0}, "Broken"),
    (LINK_DOWN | {'pecmp_controller_drained{target="leaf1"}': 1}, "Degraded"),
    (LINK_DOWN | {'pecmp_controller_drained{target="leaf1:p2--tor1:p1"}': 1}, "Degraded"),
    (LINK_DOWN | {'pecmp_controller_drained{target="leaf1:p3--tor1:p1"}': 1}, "Broken"),
    (HOST_OFF, "Degraded"),
    ({'pecmp_controller_node_problems{node="h1"}': 1}, "Degraded"),
    ({'pecmp_agent_lanes_out{node="h1"}': 1}, "Re-pathing"),
    (HOST_OFF | {'pecmp_controller_node_connected{node="tor1"}': 0}, "Broken"),
    (HOST_OFF | {'pecmp_switch_port_up{node="tor1",peer="leaf1"}': 0}, "Broken"),
    ({"pecmp_controller_fabric_faults{}": 1}, "Broken"),
    ({'up{job="pecmp",instance="ctl"}': 0, "pecmp_controller_version{}": "_"}, "Broken"),
]


def case(series, query, expected):
    for name, value in VARIABLES.items():
        query = query.replace(name, value)
    inputs = [
        {"series": name.replace("{", '{fabric="f",').replace(",}", "}"), "values": f"{value}x20"}
        for name, value in series.items()
    ]
    samples = [{"labels": "{}", "value": expected}]
    check = {"expr": query, "eval_time": "4m", "exp_samples": samples}
    return {"interval": "15s", "input_series": inputs, "promql_expr_test": [check]}


def evaluate(folder, cases):
    (folder / "cases.yml").write_text(yaml.safe_dump({"tests": cases}))
    command = "promtool", "test", "rules", "cases.yml"
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_a_host_that_is_off_does_not_break_the_fabric(tmp_path):
    [query], words = PANELS["Fabric"], list(VERDICTS)
    evaluate(tmp_path, [case(HEALTHY | own, query, words.index(word)) for own, word in STATES])


def test_every_rate_has_a_value(tmp_path):
    cases = []
    for query in (query for each in PANELS.values() for query in each if "rate(" in query):
        name = query.partition("rate(")[2].partition("{")[0]
        series = {f'{name}{{le="{bound}"}}': "0+15" for bound in ("1", "+Inf")}
        cases.append(case(series, f"group(({query}) > 0)", 1))
    assert len(cases) > 10
    evaluate(tmp_path, cases)
