"""The sections of pecmp's own fabric file. The published JSON Schema is made from them."""

from typing import Annotated, Any, Self

from pydantic import Field, SkipValidation, model_validator

from pecmp.builder import LinkSpec
from pecmp.errors import BadValue
from pecmp.formats.native import generated
from pecmp.formats.native.fields import (
    Bounded,
    Count,
    Delayed,
    Dscp,
    Ipv4,
    Ipv6,
    Mtu,
    Name,
    Rate,
    RoutedPrefix,
    Section,
    Seed,
    Speed,
    Tier,
)
from pecmp.formats.yaml_document import AnyCase
from pecmp.hashing import HashFunction
from pecmp.selectors import SelectorField
from pecmp.te_spec import Objective, PathKind, Solver, TeSpec
from pecmp.topology import DEFAULT_MTU, MAX_LANES, OffsetScheme, Policy, SelectorSpec, WeightPolicy

FORMAT_VERSION = 1
MAX_PARALLEL_LINKS = 256
GENERATED_FORMS = ("clos", "striped", "spine_free", "schedule")  # keys of a FabricFile


class HashSection(Section):
    """The flow hash. A switch's keys override its tier's, and those the fabric's."""

    function: AnyCase[HashFunction] = HashFunction.MIX
    seed: Seed = 0
    """The fabric's seed is varied by tier; a tier's or a switch's is taken as given."""
    symmetric: bool = True
    """Both directions of a flow hash alike."""
    flow_label: bool = False
    """Hash the IPv6 flow label too, which Linux redraws at each timeout."""


class TableSection(Section):
    """The size of a switch's ECMP table, for both banks together. Unlimited by default."""

    groups: Count | None = None
    members: Count | None = None


class TierSection(Section):
    """Settings for all switches of a tier."""

    hash: HashSection = Field(default_factory=HashSection)
    table: TableSection = Field(default_factory=TableSection)


class NodeSection(Section):
    """A node's addresses, which are assigned automatically unless given."""

    ipv4: Ipv4 | None = None
    ipv6: Ipv6 | None = None


class HostSection(NodeSection):
    """A host's addresses, which are assigned automatically unless given."""

    prefixes: Bounded[list[RoutedPrefix]] = Field(default_factory=list)
    """What else is routed to this host: containers' blocks, service and further addresses."""


class SwitchSection(TierSection, NodeSection):
    """Settings for one switch."""

    tier: Tier | None = None
    """By default, the distance from the nearest host."""


class LinkSection(Delayed):
    """A full-duplex link, or several parallel ones."""

    ends: Annotated[list[Name], Field(min_length=2, max_length=2)]
    ports: Annotated[list[Name | None], Field(min_length=2, max_length=2)] | None = None
    """The interface at each end. By default it is named after the peer."""
    speed: Speed | None = None
    """In bit/s. A lab shapes only the links that have a speed."""
    mtu: Mtu = DEFAULT_MTU
    count: Annotated[int, Field(ge=1, le=MAX_PARALLEL_LINKS)] = 1
    """The number of parallel links."""
    weight: Annotated[float, Field(ge=1e-6, le=1e15)] | None = None
    """The share of each of these links under `weights: explicit`."""
    routed: bool = True
    """False keeps the link out of all routes, as for the peer link of an MLAG pair."""

    def spec(self) -> LinkSpec:
        (a, b), (a_port, b_port) = self.ends, self.ports or (None, None)
        settings = self.speed, self.mtu, self.weight, self.routed, self.delay, self.jitter
        return LinkSpec(a, b, a_port, b_port, *settings)


class DemandSection(Section):
    """Traffic from one host or switch to another."""

    src: Name
    dst: Name
    demand: Rate
    """In bit/s."""


class TeSection(Section):
    """Traffic engineering. The keys from `objective` on are the options of `pecmp te solve`."""

    demands: SkipValidation[str | list[DemandSection]]
    """A file, relative to this one, or a list."""
    by_source: bool | None = None
    """Match on the source too, so that each keeps its split. By default, if there is a spread."""
    objective: AnyCase[Objective] | None = None
    solver: AnyCase[Solver] | None = None
    paths: AnyCase[PathKind] | None = None
    k: int | None = None
    spread: float | None = None
    gap: float | None = None
    partitions: int | None = None
    split: float | None = None
    clusters: int | None = None
    seed: int | None = None


class PolicySection(Section):
    """Which rows are compiled, and how traffic is shared."""

    offset: bool = True
    """Offset rows, by which a flow leaves its path."""
    hop: bool = False
    """Hop rows, by which a sender names a path."""
    weights: AnyCase[WeightPolicy] = WeightPolicy.EQUAL
    offsets: AnyCase[OffsetScheme] = OffsetScheme.AUTO
    max_lanes: Annotated[int, Field(ge=2, le=MAX_LANES, multiple_of=2)] = MAX_LANES
    """The most lanes that the compiler may use to load the links evenly."""
    best_effort: bool = False
    """Accept a plan in which some re-path does not escape some fault."""
    auto_drain: bool = False
    """Let the controller locate and drain faults by itself. It turns `hop` on."""
    path_health: bool = False
    """Let agents probe the lanes, and keep all traffic off a bad one. It turns lanes on."""
    te: TeSection | None = None

    @model_validator(mode="after")
    def _te_goes_with_its_weights(self) -> Self:
        if self.weights is WeightPolicy.TE and self.te is None:
            raise BadValue("`weights: te` needs demands", "add policy.te")
        if self.weights is not WeightPolicy.TE and self.te is not None:
            raise BadValue("te would have no effect", "set `weights: te`, or remove it")
        return self

    @model_validator(mode="after")
    def _auto_drain_has_hop_rows(self) -> Self:
        if self.auto_drain and self.given().get("hop") is False:
            raise BadValue("auto_drain finds faults by hop rows", "remove `hop: false`")
        return self

    @model_validator(mode="after")
    def _path_health_has_lanes(self) -> Self:
        if self.path_health and (self.offsets.rotates or not self.offset):
            setting = f"offsets: {self.offsets}" if self.offset else "offset: false"
            raise BadValue("path_health needs lanes", f"remove `{setting}`")
        return self

    def policy(self, te: TeSpec | None) -> Policy:
        return Policy(**self.given() | {"te": te, "hop": self.hop or self.auto_drain})


class SelectorSection(Section):
    """The header field that carries selectors."""

    field: AnyCase[SelectorField] = SelectorField.DSCP
    reserved: Bounded[list[Dscp]] = Field(default_factory=list)
    """DSCP values in use for something else."""
    granted: Bounded[list[Dscp]] | None = None
    """The only DSCP values that pecmp may use. By default, all that are not reserved."""

    @model_validator(mode="after")
    def _granted_are_free(self) -> Self:
        if clash := sorted({0, *self.reserved}.intersection(self.granted or ())):
            why = "marks ordinary traffic" if clash[0] == 0 else "is also reserved"
            raise BadValue(f"the granted code point {clash[0]} {why}", "remove it from granted")
        return self

    def spec(self) -> SelectorSpec:
        granted = None if self.granted is None else tuple(sorted(set(self.granted)))
        return SelectorSpec(self.field, tuple(sorted(set(self.reserved))), granted)


class FabricFile(Section):
    """A fabric for pecmp: either hosts, switches and links, or one generated form."""

    version: Annotated[int, Field(json_schema_extra={"const": FORMAT_VERSION})] = FORMAT_VERSION
    """The version of this file format."""
    name: Name | None = None
    """By default, the file's name."""

    # These are checked item by item, so that one bad item hides no other problem.
    hosts: SkipValidation[list[Name] | dict[str, HostSection | None] | None] = None
    switches: SkipValidation[list[Name] | dict[str, SwitchSection | None] | None] = None
    links: SkipValidation[list[tuple[Name, Name] | LinkSection] | None] = None

    clos: generated.ClosSection | None = None
    striped: generated.StripedSection | None = None
    spine_free: generated.SpineFreeSection | None = None
    schedule: generated.ScheduleSection | None = None

    policy: PolicySection = Field(default_factory=PolicySection)
    selector: SelectorSection = Field(default_factory=SelectorSection)
    hash: HashSection = Field(default_factory=HashSection)
    table: TableSection = Field(default_factory=TableSection)
    tiers: Bounded[dict[Tier, TierSection]] = Field(default_factory=dict)
    """Settings by tier; a host's own switches are tier 1."""


def json_schema() -> dict[str, Any]:
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return dialect | FabricFile.model_json_schema() | {"title": "pecmp fabric file"}
