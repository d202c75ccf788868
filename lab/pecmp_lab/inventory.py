"""Labs as JSON documents."""

from typing import TYPE_CHECKING, Any

from pecmp_lab.options import EMULATED
from pecmp_lab.registry import LabRecord, lab_folder, lab_names, lab_state

if TYPE_CHECKING:
    from pecmp_lab.lab import Lab
    from pecmp_lab.node import Node


def summaries() -> list[dict[str, str | None]]:
    records = {name: LabRecord.load(lab_folder(name)) for name in lab_names()}
    return [
        {
            "name": name,
            "state": lab_state(name),
            "fabric": record.fabric if record else None,
            "datapath": record.datapath if record else None,
        }
        for name, record in records.items()
    ]


def describe(lab: "Lab") -> dict[str, Any]:
    record = lab.record
    return {
        "name": lab.name,
        "fabric": record.fabric,
        "datapath": record.datapath,
        "hosts": {host.name: _node(host) for host in lab.hosts},
        "switches": {name: _node(node) for name, node in lab.nodes.items() if not node.is_host},
        "controller": lab.controller if record.datapath in EMULATED else None,
        "broker": record.broker if "broker" in lab.daemons else None,
        "metrics": list(lab.metrics_urls.values()),
        "daemons": {
            name: {"pid": daemon.pid, "metrics": daemon.metrics_url, "log": str(daemon.log_file)}
            for name, daemon in lab.daemons.items()
        },
        "faults": [{"number": number, **fault.as_json()} for number, fault in lab.faults.items()],
        "folder": str(record.folder),
        "cgroup": str(record.cgroup),
    }


def _node(node: "Node") -> dict[str, Any]:
    return {
        "ipv4": node.ipv4,
        "ipv6": node.ipv6,
        "netns": str(node.netns),
        "cgroup": str(node.cgroup),
        "ports": {port.name: port.peer for port in node.ports},
    }
