"""Versions as plain data for JSON, which is how every store keeps them."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from pecmp_controller.rollout.phases import Checkpoint, Phase
from pecmp_controller.versions import Origin, Version, VersionRecord

Position = tuple[Phase, int | None, int | None, int]
"""The phase, the numbers of the old and the new version, and the wave."""


def position_of(checkpoint: Checkpoint) -> Position:
    old, new = (version.number if version else None for version in (checkpoint.old, checkpoint.new))
    return checkpoint.phase, old, new, checkpoint.wave


def read_position(phase: str, old: int | None, new: int | None, wave: int) -> Position:
    if (phase == Phase.IDLE) != (new is None):
        raise ValueError(f"the phase {phase} does not fit its versions")
    return Phase(phase), old, new, wave


def cookies_of(version: Version) -> bytes:
    return b"".join(cookie.to_bytes(8) for cookie in version.cookies.values())


def fields_of(record: VersionRecord) -> dict[str, Any]:
    """All but the outage, which is large and is dropped with the plan."""
    return {
        "number": record.number,
        "state": record.state,
        "error": record.error,
        "bank": record.bank,
        "digest": record.digest,
        "compiled": record.compiled,
        "links_down": sorted(record.links_down),
        "waves": record.waves,
        "origin": asdict(record.origin),
        "auto_drained": sorted(record.auto_drained),
    }


def outage_of(record: VersionRecord) -> dict[str, Any] | None:
    if not (record.bypassed or record.frozen):
        return None
    frozen = {name: [table.hex() for table in own] for name, own in record.frozen.items()}
    return {"bypassed": sorted(record.bypassed), "frozen": frozen}


def read_record(fields: Mapping[str, Any]) -> VersionRecord:
    """From its fields, and those of its outage if it has one."""
    frozen = dict(fields.get("frozen", ()))
    return VersionRecord(
        **{name: fields[name] for name in ("number", "state", "error", "bank", "digest")},
        compiled=bool(fields["compiled"]),
        links_down=frozenset(map(tuple, fields["links_down"])),
        waves=tuple(map(tuple, fields["waves"])),
        origin=read_origin(fields["origin"]),
        auto_drained=frozenset(map(tuple, fields["auto_drained"])),
        bypassed=frozenset(fields.get("bypassed", ())),
        frozen={name: tuple(map(bytes.fromhex, tables)) for name, tables in frozen.items()},
    )


def read_origin(fields: Mapping[str, Any]) -> Origin:
    return Origin(**{**fields, "evidence": tuple(fields["evidence"])})
