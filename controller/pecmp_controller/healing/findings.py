"""A survey, as an operator is told it."""

from collections.abc import Iterator

from pecmp.topology import Topology
from pecmp_controller.drains import drained_parts, link_key, link_name, switch_part
from pecmp_controller.healing.coverage import Hop
from pecmp_controller.healing.localise import MAX_FAULTS, Fault, Suspect
from pecmp_controller.healing.survey import Survey
from pecmp_controller.rollout import name_some
from pecmp_proto.v1 import probe_pb2 as pb

_SUSPECTS_NAMED = 8


def describe(survey: Survey, rounds_wanted: int) -> pb.Findings:
    topology = survey.release.intent
    crossed = survey.no_carrier.union(*(tally.path.parts for tally in survey.tallies))
    return pb.Findings(
        version=survey.release.record.number,
        suspects=suspects_of(survey),
        paths=len(survey.tallies),
        rounds=survey.rounds,
        sent=survey.sent,
        lost=survey.lost,
        unprobed=(link_name(link) for link in topology.links if link_key(link) not in crossed),
        notes=_notes(survey, rounds_wanted),
        seconds=survey.seconds,
    )


def suspects_of(survey: Survey) -> list[pb.Suspect]:
    drained = drained_parts(survey.release.intent)
    dark = [Fault((suspect,), 0, 0, 0) for suspect in _without_carrier(survey)]
    return [
        pb.Suspect(
            kind=suspect.kind,
            name=str(suspect),
            nodes=suspect.nodes,
            ports=suspect.ports,
            direction=("both" if suspect.both_ways else "one-way") if suspect.ports else "",
            symptom=fault.symptom if fault.sent else "no carrier",
            fault=number,
            ambiguous=len(fault.suspects) > 1,
            sent=fault.sent,
            lost=fault.lost,
            paths=fault.paths,
            drained=not drained.isdisjoint((suspect.part, *map(switch_part, suspect.nodes))),
        )
        for number, fault in enumerate((*survey.faults, *dark), start=1)
        for suspect in fault.suspects
    ]


def evidence_of(fault: Fault) -> str:
    names = " or ".join(map(str, fault.suspects[:_SUSPECTS_NAMED]))
    if (more := len(fault.suspects) - _SUSPECTS_NAMED) > 0:
        names += f" or {more} more"
    return f"{names}: {fault.lost} of {fault.sent} probes lost on {_paths(fault.paths)}"


def summary_of(survey: Survey) -> str:
    return (
        f"survey of version {survey.release.record.number}: "
        f"{survey.lost} of {survey.sent} probes lost on {_paths(len(survey.tallies))}"
    )


def _paths(count: int) -> str:
    return f"{count} path{'' if count == 1 else 's'}"


def _without_carrier(survey: Survey) -> Iterator[Suspect]:
    topology: Topology = survey.release.intent
    if not survey.no_carrier:
        return
    dark = [
        switch.name
        for switch in topology.switches
        if len(ports := topology.ports[switch.name]) > 1
        and all(link_key(port.link) in survey.no_carrier for port in ports)
    ]
    yield from map(Suspect.switch, dark)
    for link in topology.links:
        if link_key(link) in survey.no_carrier and link.a not in dark and link.b not in dark:
            hop = Hop(link.a, link.a_port, link.b, link.b_port, link_key(link))
            yield Suspect.link(hop, both_ways=True)


def _notes(survey: Survey, rounds_wanted: int) -> Iterator[str]:
    for cause in dict.fromkeys(survey.absent.values()):
        hosts = (host for host in survey.absent if survey.absent[host] == cause)
        yield f"left out {name_some(hosts)}: {cause}"
    count = len(survey.hosts) - len(survey.absent)
    pairs = len({tally.path.ends for tally in survey.tallies})
    if pairs < count * (count - 1):
        yield f"probed {pairs} of {count * (count - 1)} pairs of hosts"
    if survey.rounds < rounds_wanted:
        yield f"time ran out after {survey.rounds} rounds, so light loss may have gone unseen"
    if len(survey.faults) == MAX_FAULTS:
        yield f"a survey names at most {MAX_FAULTS} faults; there may be more"
