"""One fixed address at which Prometheus finds and scrapes every lab.

A lab's daemons listen on loopback ports that change at each start. Relaying their pages keeps each
series whole across a restart, and shows a dead daemon as a target that is down.
"""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from http import HTTPStatus
from wsgiref.types import StartResponse, WSGIEnvironment

from prometheus_client import CollectorRegistry, Gauge, generate_latest

from pecmp.errors import PecmpError
from pecmp_lab.faults.injection import faults_in_force
from pecmp_lab.observing.metrics import fetch
from pecmp_lab.processes.daemons import Daemon
from pecmp_lab.registry import LabRecord, find_lab, lab_names

_TEXT = "text/plain; version=0.0.4; charset=utf-8"


def app(request: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
    status, kind = HTTPStatus.OK, _TEXT
    try:
        match request["PATH_INFO"].strip("/").split("/"):
            case ["targets"]:
                kind, body = "application/json", json.dumps(targets(request.get("HTTP_HOST", "")))
            case ["metrics", lab]:
                body = lab_page(find_lab(lab))
            case ["metrics", lab, daemon]:
                body = fetch(_url(find_lab(lab), daemon))
            case ["healthy"]:
                body = "".join(
                    f"{_url(lab, name)}\n" for lab in _labs() for name in scraped_daemons(lab)
                )
            case _:
                status, body = HTTPStatus.NOT_FOUND, "see /targets\n"
    except (PecmpError, FileNotFoundError) as error:  # a lab may go down at any moment
        status, body = HTTPStatus.SERVICE_UNAVAILABLE, f"{error}\n"
    respond(f"{status.value} {status.phrase}", [("Content-Type", kind)])
    return [body.encode()]


def targets(address: str) -> list[dict[str, object]]:
    """In the form of Prometheus's HTTP service discovery."""
    return [
        {
            "targets": [address],
            "labels": {
                "fabric": lab.name,
                "instance": page,
                "__metrics_path__": f"/metrics/{page}",
            },
        }
        for lab in _labs()
        for page in (lab.name, *(f"{lab.name}/{daemon}" for daemon in scraped_daemons(lab)))
    ]


def lab_page(lab: LabRecord) -> str:
    """What only the lab knows, and no daemon of the fabric."""
    registry = CollectorRegistry()
    faults = faults_in_force(lab).values()
    Gauge("pecmp_lab_faults", "Injected faults in force.", registry=registry).set(len(faults))
    each = Gauge(
        "pecmp_lab_fault", "1 while the fault is in force.", ("kind", "target"), registry=registry
    )
    for fault in faults:
        each.labels(fault.kind, str(fault).removeprefix(f"{fault.kind} ")).set(1)
    return generate_latest(registry).decode()


def _labs() -> Iterator[LabRecord]:
    for name in lab_names():
        with suppress(PecmpError):  # it is starting or stopping
            yield find_lab(name)


def scraped_daemons(lab: LabRecord) -> dict[str, Daemon]:
    """Those that serve metrics, or would if they ran."""
    daemons = Daemon.all_of(lab).values()
    return {d.name: d for d in daemons if d.metrics_url or "--metrics" in d.command}


def _url(lab: LabRecord, name: str) -> str:
    daemon = scraped_daemons(lab).get(name)
    if daemon and (url := daemon.metrics_url):
        return url
    raise PecmpError(f"{name} does not run in lab {lab.name}")
