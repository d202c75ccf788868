"""The picture of one flow's first re-path."""

from pecmp.drawing.figures import FabricView
from pecmp.errors import InputError
from pecmp.paths import flow, marked, trace
from pecmp.plan import Plan


def repath_view(
    plan: Plan, src: str, dst: str, src_port: int, dst_port: int, *, ipv6: bool = False
) -> FabricView:
    """The path of the first selector that a connection can start on, and of its first successor."""
    topology = plan.topology
    packet = flow(topology, src, dst, src_port, dst_port, ipv6=ipv6)
    if src == dst:
        raise InputError.of(f"the flow starts and ends at {src}", "name two different ends")
    selectors, start = plan.selectors, plan.selectors.start[0]
    steps = [start, *selectors.successors[start][:1]]
    paths = [trace(plan, marked(plan, packet, selector=s)).nodes for s in steps]
    if any(path[-1] != dst for path in paths):
        raise InputError.of(f"no route leads from {src} to {dst}", "name two ends that are joined")
    lines = [f"selector {s}: {' → '.join(path)}" for s, path in zip(steps, paths, strict=True)]
    title = f"{topology.name}: {src} port {src_port} to {dst} port {dst_port}"
    after = paths[1] if len(paths) > 1 else ()
    return FabricView(title, topology, before=paths[0], after=after, caption="\n".join(lines))
