"""Which links flows really cross, as seen at the receiving end of each."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Self

from pecmp.errors import PecmpError
from pecmp.packet import Packet
from pecmp.topology import Topology
from pecmp_lab.bpf.flow_records import PROGRAMS, FlowLike, FlowRecord, flow_of, read_flow_records
from pecmp_lab.registry import LabRecord
from pecmp_lab.setup.ports import End, indexed_ends
from pecmp_runtime import bpf
from pecmp_runtime.netns import entered

_PRIORITIES = range(1, 10)  # ahead of the faults


@dataclass(frozen=True, slots=True)
class Journey:
    """The packets of one flow that carried one marking. Times are those of time.monotonic."""

    packet: Packet  # with its DSCP and flow label
    nodes: tuple[str, ...]  # as far as any packet came; the latest way, if there were several
    ports: tuple[str, ...]  # by which it left each node but the last
    first: float
    last: float
    sent: int  # a segmentation-offload burst counts once


class PathRecorder:
    """What it has seen can still be read after it is closed."""

    def __init__(self, record: LabRecord, topology: Topology) -> None:
        self._record = record
        self._ends = indexed_ends(topology)
        self._loaded = bpf.load(PROGRAMS / "record.bpf.o")
        self._priority: int | None = self._free_priority()
        program = self._loaded.programs["pecmp_record"]
        for index, end in self._ends.items():
            with entered(record.netns(end.node)):
                bpf.tc.attach(program, index, bpf.tc.INGRESS, self._priority)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def journeys(self) -> dict[Packet, list[Journey]]:
        """By flow (a packet without its marking), in the order in which markings first appeared."""
        marked: dict[Packet, list[FlowRecord]] = defaultdict(list)
        for seen in read_flow_records(self._loaded):
            marked[seen.packet].append(seen)
        flows: dict[Packet, list[Journey]] = {}
        for packet, records in marked.items():
            flows.setdefault(flow_of(packet), []).append(self._journey(records))
        return flows

    def paths(self) -> dict[Packet, tuple[str, ...]]:
        """The nodes that each flow's latest packets crossed."""
        flows = self.journeys().items()
        return {flow: max(ways, key=lambda way: way.last).nodes for flow, ways in flows}

    def path(self, flow: FlowLike) -> tuple[str, ...]:
        """The same for one flow, given as a packet or as a connected socket."""
        wanted = flow_of(flow)
        if found := self.paths().get(wanted):
            return found
        ends = f"{wanted.src} port {wanted.src_port} to {wanted.dst} port {wanted.dst_port}"
        raise PecmpError(f"no packet from {ends} has been seen since the recording began")

    def close(self) -> None:
        priority, self._priority = self._priority, None
        if priority is None or not self._record.namespaces.exists():
            return
        for index, end in self._ends.items():
            with entered(self._record.netns(end.node)):
                bpf.tc.detach(index, bpf.tc.INGRESS, priority)

    def _free_priority(self) -> int:
        index, end = next(iter(self._ends.items()))
        with entered(self._record.netns(end.node)):
            for priority in _PRIORITIES:
                if not bpf.tc.attached(index, bpf.tc.INGRESS, priority):
                    return priority
        cause = f"a lab can have {len(_PRIORITIES)} path recordings at once"
        raise PecmpError(cause, remedy="close one")

    def _journey(self, records: list[FlowRecord]) -> Journey:
        def sender(seen: FlowRecord) -> End:
            return self._ends[seen.ifindex].far

        leaving = {sender(seen).node: seen for seen in sorted(records, key=lambda seen: seen.last)}
        entered_nodes = {self._ends[seen.ifindex].node for seen in records}
        origin = next((n for n in leaving if n not in entered_nodes), sender(records[0]).node)
        departures = [seen for seen in records if sender(seen).node == origin]
        nodes, ports = [origin], []
        while hop := leaving.pop(nodes[-1], None):
            ports.append(sender(hop).port)
            nodes.append(self._ends[hop.ifindex].node)
        return Journey(
            records[0].packet,
            tuple(nodes),
            tuple(ports),
            first=records[0].first,
            last=max(departure.last for departure in departures),
            sent=sum(departure.packets for departure in departures),
        )
