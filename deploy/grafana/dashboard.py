"""The dashboard. `python -m deploy.grafana.dashboard` writes it to dashboards/pecmp.json."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from grafana_foundation_sdk.builders import dashboard as build
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as model

from deploy.grafana.panels import SOURCE, annotation, graph, listing, number, timeline, verdict

FILE = Path(__file__).parent / "dashboards/pecmp.json"

TARGETS = 'up{job=~"pecmp.*"}'
RECOVERIES = "pecmp_agent_recovery_seconds_bucket"
LINK = "{{node}}:{{port}} → {{peer}}"
HOSTS = "pecmp_controller_node_lagging"  # which has a series for each host, and for no switch
DISCONNECTED = "pecmp_controller_node_connected == 0 and pecmp_controller_node_expected == 1"
DRAINED = "pecmp_controller_drained"
PORT_DOWN = "pecmp_switch_port_up == 0"
LANES_OUT = "pecmp_agent_lanes_out > 0"
# What can be wrong: the series that show it, and the labels that say where.
WRONG = {
    "accused by probes": ("pecmp_controller_suspect_info", ["target"]),
    "port down": (PORT_DOWN, ["node", "port"]),
    "disconnected": (DISCONNECTED, ["node"]),
    "impaired": ("pecmp_controller_node_problems > 0", ["node"]),
    "avoids a lane": (LANES_OUT, ["node"]),
    "holds the old bank": ("pecmp_controller_node_lagging == 1", ["node"]),
    "daemon down": (f"{TARGETS} == 0", ["instance"]),
    "controller problem": ("pecmp_controller_problems > 0", ["instance"]),
    "without etcd": ("pecmp_controller_store_up == 0", ["instance"]),
}


def but_for(series: str, others: str, source: str, pattern: str, *labels: str) -> str:
    """Without those whose `labels` are the groups of `pattern`, in the `source` of `others`."""
    for group, label in enumerate(labels, 1):
        others = f'label_replace({others}, "{label}", "${group}", "{source}", "{pattern}")'
    return f"({series}) unless on ({', '.join(labels)}) {others}"


def ports_down_in_the_fabric() -> str:
    series = but_for(PORT_DOWN, HOSTS, "node", "(.*)", "peer")
    for end in ("node", "peer"):
        series = but_for(series, DRAINED, "target", "(.*)", end)
    for end in ("(.*):(.*)--.*:.*", ".*:.*--(.*):(.*)"):
        series = but_for(series, DRAINED, "target", end, "node", "port")
    return series


# The part of that which is more than one host's trouble, and is not drained.
BROKEN = (
    "pecmp_controller_fabric_faults > 0",
    ports_down_in_the_fabric(),
    f"({DISCONNECTED}) unless on (node) {HOSTS}",
    f"{TARGETS} == 0 unless on () pecmp_controller_version",
    "pecmp_controller_problems > 0",
    "max(pecmp_controller_leader) == 0",
)
VERDICTS = {
    "Healthy": "green",
    "Drained": "blue",
    "Re-pathing": "orange",
    "Broken": "red",
    "Degraded": "yellow",
}
# The verdict does not look at the lab's faults: a real fabric has no such list.
KNOWN = {
    "drained": (DRAINED, ["target"]),
    "injected": ("pecmp_lab_fault", ["kind", "target"]),
}


def rate(counter: str, by: str = "") -> str:
    """Grafana's window holds under two samples if its data source has too short an interval."""
    either = f"rate({counter}[$__rate_interval]) or irate({counter}[1m])"
    return f"sum{f' by ({by}) ' if by else ''}({either})"


def count(counter: str) -> str:
    return f"round(sum(increase({counter}[$__range])))"


def recovery(share: float, buckets: str) -> str:
    return f"histogram_quantile({share}, {buckets}) >= 0"  # without recoveries it is NaN


def state() -> str:
    gravest_first = {
        "Broken": BROKEN,
        "Re-pathing": ["sum(increase(pecmp_agent_flows_hit_total[1m])) > 10", LANES_OUT],
        "Degraded": [series for series, _ in WRONG.values()],
        "Drained": [DRAINED],
        "Healthy": [TARGETS],
    }
    return " or ".join(
        f"group({' or '.join(f'({one})' for one in series)}) * {list(VERDICTS).index(word)}"
        for word, series in gravest_first.items()
    )


def places() -> str:
    def rows(what: str, series: str, labels: list[str]) -> str:
        sources = ", ".join(f'"{label}"' for label in labels)
        located = f'label_join({series}, "where", " ", {sources})'
        return f'label_replace({located}, "what", "{what}", "", "")'

    union = " or ".join(rows(what, *how) for what, how in (WRONG | KNOWN).items())
    return f"group by (what, where) ({union})"


def first_screen() -> Iterator[Any]:
    hit, recovered = "pecmp_agent_flows_hit_total", "pecmp_agent_recoveries_total"
    yield verdict(
        "Fabric",
        "Broken or Degraded: see Where. Re-pathing: a lane is out, or flows are being hit.",
        state(),
        VERDICTS,
    )
    yield number(
        "Flows hit",
        "Stalls that led to a re-path, in the time shown. Each end of a connection counts its own.",
        count(hit),
    )
    yield number("Flows recovered", "Stalls that ended, in the time shown.", count(recovered))
    for title, share in (("Median recovery", 0.5), ("99% recovered within", 0.99)):
        description = "From a flow's last progress to its first answer, estimated from buckets."
        yield number(
            title,
            description,
            recovery(share, f"sum by (le) (increase({RECOVERIES}[$__range]))"),
            "s",
        )
    yield number("Version", "The live version.", "max(pecmp_controller_version)")
    yield listing("Where", "What is wrong or out of service now.", places(), "Nothing is wrong")
    yield graph(
        "Hit and recovered",
        "The lines part while flows are stuck.",
        "suffix:/s",
        {"hit": rate(hit), "recovered": rate(recovered)},
        width=8,
    )
    yield graph(
        "Flows hit by host",
        "At the end that moved.",
        "suffix:/s",
        {"{{node}}": rate(hit, "node")},
        8,
    )


def repaths() -> Iterator[Any]:
    yield graph(
        "Re-paths by cause",
        "Changes of row.",
        "suffix:/s",
        {
            "{{cause}}": rate("pecmp_agent_repaths_total", "cause"),
            "following the peer": rate("pecmp_agent_follows_total"),
        },
    )
    yield graph(
        "Recovery percentiles",
        "Blank while no flow recovers.",
        "s",
        {f"{share:.0%}": recovery(share, rate(RECOVERIES, "le")) for share in (0.5, 0.9, 0.99)},
    )


def path_health() -> Iterator[Any]:
    yield graph(
        "Lanes out",
        "By host, once for each peer. Hosts keep all their traffic off these.",
        "none",
        {"{{node}}": "sum by (node) (pecmp_agent_lanes_out)"},
        width=8,
    )
    yield graph(
        "Detours and verdicts",
        "Traffic leaves a lane on suspicion. If that lasts, the lane is taken out.",
        "suffix:/s",
        {
            "detours": rate("pecmp_agent_lane_detours_total"),
            "out for {{cause}}": rate("pecmp_agent_lanes_taken_out_total", "cause"),
        },
        width=8,
    )
    yield graph(
        "Lane probes",
        "A probe is missed if it is overdue while its twin on another lane is back.",
        "suffix:/s",
        {
            "sent": rate("pecmp_agent_lane_probes_total"),
            "missed": rate("pecmp_agent_lane_probes_missed_total"),
        },
        width=8,
    )


def links() -> Iterator[Any]:
    def per_link(counter: str) -> str:
        return rate(f"pecmp_switch_port_{counter}", "node, port, peer")

    yield graph(
        "Load per link", "What switches send.", "bps", {LINK: f"8 * {per_link('bytes_total')}"}
    )
    yield graph(
        "ECN marks per link",
        "Only links with a speed have a queue.",
        "pps",
        {LINK: per_link("ecn_marks_total")},
    )
    yield graph(
        "Packets by row",
        "Row 0 is plain ECMP. The others are lanes, or carry probes and flows that have moved.",
        "pps",
        {"row {{row}}": rate("pecmp_switch_row_packets_total", "row")},
    )
    yield graph(
        "Drops by reason",
        "What switches know of. A silent fault is not among it.",
        "pps",
        {"{{reason}}": rate("pecmp_switch_drops_total", "reason")},
    )


def control() -> Iterator[Any]:
    yield timeline(
        "Version per node",
        "As each node reports it, so also while the controller is down.",
        "{{node}}",
        "max by (node) (pecmp_switch_version or pecmp_agent_version)",
    )
    yield graph(
        "Probes and events",
        "Agents' events make the controller probe.",
        "suffix:/s",
        {
            "events": rate("pecmp_controller_mqtt_events_received_total"),
            "probes sent": rate("pecmp_controller_probes_sent_total"),
            "probes lost": rate("pecmp_controller_probes_lost_total"),
        },
    )
    for part in ("groups", "members"):
        yield graph(
            f"Table use: {part}",
            "Both banks together, so it rises during a rollout.",
            "none",
            {"{{node}}": f"sum by (node) (pecmp_switch_table_{part})"},
        )


def dashboard() -> model.Dashboard:
    fabric = (
        build.QueryVariable("fabric")
        .datasource(SOURCE)
        .query(f"label_values({TARGETS}, fabric)")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
    )
    version, window = "pecmp_controller_version", "$__rate_interval"
    rollout = f"changes({version}[{window}]) > 0 or {version} != {version} offset {window}"
    board = (
        build.Dashboard("pecmp")
        .uid("pecmp")
        .time("now-5m", "now")
        .refresh("5s")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .with_variable(build.DatasourceVariable("datasource").type("prometheus"))
        .with_variable(fabric)
        .annotation(annotation("Injected faults", "red", "pecmp_lab_fault", "{{kind}} {{target}}"))
        .annotation(
            annotation("Located faults", "orange", "pecmp_controller_suspect_info", "{{target}}")
        )
        .annotation(annotation("Drains", "blue", DRAINED, "{{target}}"))
        .annotation(annotation("Rollouts", "purple", rollout, "a new version is live"))
    )
    rows = {
        "": first_screen(),
        "Path health": path_health(),
        "Re-paths": repaths(),
        "Links": links(),
        "Control": control(),
    }
    for title, panels in rows.items():
        if title:
            board.with_row(build.Row(title))
        for panel in panels:
            board.with_panel(panel)
    built = board.build()
    for identity, panel in enumerate(built.panels, 1):
        panel.id_val = identity
    return built


def as_json() -> str:
    return JSONEncoder(indent=2, sort_keys=True, ensure_ascii=False).encode(dashboard()) + "\n"


if __name__ == "__main__":
    FILE.write_text(as_json(), encoding="utf-8")
