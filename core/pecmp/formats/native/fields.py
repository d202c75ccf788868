"""The pieces from which the fabric file's sections are made.

A validator raises BadValue.
"""

from ipaddress import IPv4Address, IPv6Address, ip_interface, ip_network
from typing import Annotated, Any, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    WithJsonSchema,
    model_validator,
)

from pecmp.errors import BadValue
from pecmp.formats.parsed import MAX_MTU, MAX_TIER, MIN_MTU
from pecmp.formats.problems import quote
from pecmp.packet import Prefix
from pecmp.topology import MAX_DELAY, MAX_JITTER
from pecmp.units import MAX_SPEED, parse_duration, parse_rate, parse_speed

MAX_SETTINGS = 10_000

# Unspecified, loopback, link-local, multicast and reserved addresses.
_UNROUTED_V4 = "0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/3"
_UNROUTED = tuple(map(ip_network, (*_UNROUTED_V4, "::/64", "fe80::/10", "ff00::/8")))

T = TypeVar("T")


def _not_vast(value: Any) -> Any:
    """Comes before the items are checked, as each wrong one would cost 400 bytes of error."""
    if isinstance(value, dict | list) and len(value) > MAX_SETTINGS:
        cause = f"{len(value):,} keys or values are more than the limit of {MAX_SETTINGS:,}"
        raise BadValue(cause, "check that this is the right file")
    return value


Bounded = Annotated[T, BeforeValidator(_not_vast)]


class Section(BaseModel):
    """A mapping in the file. An attribute's docstring is its description in the JSON Schema."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _empty_is_default(cls, value: Any) -> Any:
        return {} if value is None else _not_vast(value)

    def given(self) -> dict[str, Any]:
        """The keys that the file sets."""
        return {
            key: value for key, value in self if key in self.model_fields_set and value is not None
        }


def _speed(value: Any) -> int:
    if not isinstance(value, str | int | float):
        raise BadValue(f"{quote(value)} is not a speed", "write one such as 100M or 10G")
    return parse_speed(str(value))


def _rate(value: Any) -> Any:
    return parse_rate(value) if isinstance(value, str) else value


def _nanoseconds(value: Any) -> int:
    try:
        nanoseconds = 0 if value in (0, "0") else round(parse_duration(str(value)[:80]) * 1e9)
    except ValueError:
        raise BadValue(f"{quote(value)} is not a duration", "write one such as 20ms") from None
    if nanoseconds > MAX_DELAY:
        raise BadValue(f"{quote(value)} is too long", "give at most 10s")
    return nanoseconds


def _hexadecimal(value: Any) -> Any:
    try:
        return int(value, 16) if isinstance(value, str) and value[:2].lower() == "0x" else value
    except ValueError:
        return value


def _unicast(address: IPv4Address | IPv6Address) -> IPv4Address | IPv6Address:
    special = address.is_multicast or address.is_loopback or address.is_link_local
    if special or address.is_unspecified or address.is_reserved or "%" in str(address):
        cause = f"{quote(address)} cannot be routed to a node"
        raise BadValue(cause, "give an ordinary unicast address")
    return address


def _prefix(value: Any) -> Prefix:
    try:
        given = ip_interface(value if isinstance(value, str) and "%" not in value else "")
    except ValueError:
        remedy = "write one such as 10.244.1.0/24, or a single address"
        raise BadValue(f"{quote(value)} is not a prefix", remedy) from None
    prefix = given.network
    if given.ip != prefix.network_address:
        remedy = f"write {prefix} for the whole block, or {given.ip} for one address"
        raise BadValue(f"{quote(value)} has bits set beyond its length", remedy)
    for special in _UNROUTED:
        if special.network_address in prefix or prefix.network_address in special:
            cause = f"{prefix} overlaps {special}, which cannot be routed to a host"
            raise BadValue(cause, "give a block of ordinary unicast addresses")
    return prefix


Name = Annotated[str, WithJsonSchema({"type": ["string", "integer"]})]
Speed = Annotated[
    int,
    BeforeValidator(_speed),
    WithJsonSchema({"type": ["string", "number"], "examples": ["100M", "10G", "2.5 Gbit/s"]}),
]
Rate = Annotated[
    float,
    Field(gt=0, le=MAX_SPEED),
    BeforeValidator(_rate),
    WithJsonSchema({"type": ["string", "number"]}),
]
Nanoseconds = Annotated[
    int, BeforeValidator(_nanoseconds), WithJsonSchema({"type": "string", "examples": ["20ms"]})
]
Count = Annotated[int, Field(ge=1, le=1_000_000_000)]
Mtu = Annotated[int, Field(ge=MIN_MTU, le=MAX_MTU)]
Tier = Annotated[int, Field(ge=1, le=MAX_TIER)]
Seed = Annotated[int, Field(ge=0, le=0xFFFFFFFF), BeforeValidator(_hexadecimal)]
Dscp = Annotated[int, Field(ge=0, le=63), BeforeValidator(_hexadecimal)]
Ipv4 = Annotated[IPv4Address, AfterValidator(_unicast)]
Ipv6 = Annotated[IPv6Address, AfterValidator(_unicast)]
RoutedPrefix = Annotated[
    Prefix,
    PlainValidator(_prefix),
    WithJsonSchema({"type": "string", "examples": ["10.244.1.0/24", "2001:db8::53"]}),
]


class Delayed(Section):
    """The keys of a section whose links may take time to cross."""

    delay: Nanoseconds = Field(default="0s", validate_default=True)
    """The time that a frame takes to cross a link of a lab, each way."""
    jitter: Nanoseconds = Field(default="0s", validate_default=True)
    """How much longer or shorter that time may be. Frames keep their order."""

    @model_validator(mode="after")
    def _jitter_fits_the_delay(self) -> Self:
        if self.jitter > min(self.delay, MAX_JITTER):
            raise BadValue("jitter is too large", "give at most the delay, and at most 1s")
        return self
