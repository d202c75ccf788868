"""`pecmp controller`, `pecmp certs` for its certificates, and `pecmp store` for its store."""

from functools import partial
from pathlib import Path
from typing import Annotated

from pecmp.errors import InputError
from pecmp.units import parse_share
from pecmp.wording import counted
from pecmp_cli.clients import DEFAULT_CONTROLLER, Insecure, MqttOptions
from pecmp_cli.commands.daemons.options import ServiceOptions
from pecmp_cli.inputs import load_source
from pecmp_cli.options import Json, Texts, argument, example, option, parsed, seconds
from pecmp_cli.output import print_json, some

_PLACE = "A SQLite file, or etcd://HOST:PORT,HOST:PORT/NAME"
StoreTls = Annotated[
    Path | None,
    option("--store-tls FILE", "Mutual TLS to etcd: a certificate with its key, beside ca.pem."),
]


@example("pecmp controller --store fabric.db --fabric fabric.yaml --listen 127.0.0.1:7460")
def controller(
    *,
    listen: Annotated[
        str, option("--listen ADDRESS", "unix:PATH or HOST:PORT.")
    ] = DEFAULT_CONTROLLER,
    store: Annotated[
        str, option("--store PLACE", f"{_PLACE}, which controllers can share. Made if absent.")
    ] = "/var/lib/pecmp/controller.db",
    store_tls: StoreTls = None,
    leader_lease: Annotated[
        str, option("--leader-lease TIME", "With etcd: how long a silent leader keeps the lead.")
    ] = "2s",
    fabric: Annotated[
        Path | None, option("--fabric FILE", "A fabric or a plan to apply if the store is empty.")
    ] = None,
    patience: Annotated[
        str, option("--patience TIME", "How long a rollout waits if most nodes do not answer.")
    ] = "10s",
    linger: Annotated[
        str, option("--linger TIME", "How long old tables are kept for packets in flight.")
    ] = "200ms",
    lease: Annotated[
        str,
        option("--lease TIME", "How long a silent host can hold up changes before its eviction."),
    ] = "10s",
    take_over: Annotated[
        bool, option("--take-over", "Replace a version that this store lacks, keeping its drains.")
    ] = False,
    drain_limit: Annotated[
        str, option("--drain-limit SHARE", "Auto-drain: the most uplink capacity a node may lose.")
    ] = "50%",
    restore_after: Annotated[
        str,
        option("--restore-after TIME", "Auto-drain: restore a part after this long without loss."),
    ] = "5s",
    probe_rate: Annotated[
        int, option("--probe-rate N", "The most probes a second, from all hosts together.", min=1)
    ] = 100_000,
    mqtt: MqttOptions,
    service: ServiceOptions,
) -> None:
    """Keep the versions of a fabric, and roll them out to its switches and agents."""
    from pecmp_controller.healing.auto_drain import Limits
    from pecmp_controller.rollout.machine import Timing
    from pecmp_controller.server import Config, main
    from pecmp_controller.store.places import parse_place

    endpoint = service.endpoint(listen)
    term = seconds("--leader-lease", leader_lease)
    if term != int(term) or not 1 <= term <= 3600:
        raise InputError.of(f"--leader-lease is {leader_lease}", "give whole seconds, 1s to 3600s")
    place = parse_place(store, store_tls, service.insecure, int(term))
    if store_tls and isinstance(place, Path):
        raise InputError.of("--store-tls is given for a file", "write --store etcd://HOST:PORT")
    timing = Timing(
        seconds("--patience", patience), seconds("--linger", linger), seconds("--lease", lease)
    )
    if not timing.patience:
        raise InputError.of("--patience is zero, so every rollout would abort", "give 10s or so")
    share = parsed("--drain-limit", parse_share, drain_limit)
    limits = Limits(share, seconds("--restore-after", restore_after))
    broker = mqtt.broker()
    source = load_source(fabric) if fabric else None
    config = Config(endpoint, place, source, timing, take_over, broker, limits, probe_rate)
    service.run(partial(main, config), mqtt.certificate)


@example("pecmp store copy fabric.db etcd://etcd1.example.net:2379/dc1 --store-tls client.pem")
def copy(
    source: Annotated[str, argument("FROM", f"{_PLACE}. A file's controller must be stopped.")],
    target: Annotated[str, argument("TO", "Likewise; it must be new, and have no controller.")],
    store_tls: StoreTls = None,
    insecure: Insecure = False,
    as_json: Json = False,
) -> None:
    """Copy a controller's store, with its history, between SQLite and etcd in either direction."""
    from pecmp_controller.store.places import copy_store, parse_place

    versions = copy_store(*(parse_place(text, store_tls, insecure) for text in (source, target)))
    if as_json:
        print_json({"ok": True, "versions": versions})
    else:
        print(f"Copied {counted(versions, 'version')} to {target}.")


@example("pecmp certs certs/ --fabric fabric.yaml --operator alice --viewer noc")
def certs(
    folder: Annotated[Path, argument("FOLDER", "Where the authority and certificates are kept.")],
    fabric: Annotated[
        Path | None, option("--fabric FILE", "Issue one to each of its nodes.")
    ] = None,
    switch: Annotated[Texts, option("--switch NAME", "Issue one to a switch.")] = None,
    agent: Annotated[Texts, option("--agent HOST", "Issue one to a host's agent.")] = None,
    operator: Annotated[
        Texts, option("--operator NAME", "Issue one that may make changes.")
    ] = None,
    viewer: Annotated[Texts, option("--viewer NAME", "Issue one that may only look.")] = None,
    service: Annotated[
        Texts, option("--service HOST", "Issue one to an MQTT broker, a metrics page or such.")
    ] = None,
    days: Annotated[int, option("--days N", "How long they are valid.", min=1, max=3650)] = 365,
    renew: Annotated[bool, option("--renew", "Replace those named, and the controller's.")] = False,
    as_json: Json = False,
) -> None:
    """Make a certificate authority, and certificates for the controller, nodes and operators.

    Run it again to add more, and to renew every certificate that is near its end.
    """
    from datetime import timedelta

    from pecmp_controller.certs import Service, issue_all, node_identities
    from pecmp_runtime.identity import Identity, Role

    named = {Role.SWITCH: switch, Role.AGENT: agent, Role.OPERATOR: operator, Role.VIEWER: viewer}
    wanted = [Identity(role, name) for role, names in named.items() for name in names or ()]
    if fabric:
        wanted += node_identities(load_source(fabric))
    services = map(Service, service or ())
    written, kept = issue_all(folder, [*wanted, *services], timedelta(days), renew)
    if as_json:
        print_json({"ok": True, "folder": folder, "written": written, "kept": kept})
        return
    for verb, files in (("Wrote", written), ("Kept", kept)):
        if files:
            print(f"{verb} in {folder}: {some(files)}")
    print("Give each machine ca.pem and its own file. ca.key stays with you.")
