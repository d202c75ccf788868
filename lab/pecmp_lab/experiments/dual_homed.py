"""A dual-homed host's ToR drops every packet: the four schemes of `failover`.

With two NICs a random re-path fails half the time, and each failure doubles the next timeout.
"""

from pecmp.clos import Clos, Homing
from pecmp.errors import InputError
from pecmp_lab.experiments.comparison import fabric
from pecmp_lab.experiments.failover import compare
from pecmp_lab.experiments.result import Options, Result


async def run(options: Options) -> Result:
    topology = fabric(options, "dual-homed", Clos(homing=Homing.PLANES))
    tors = sorted({port.peer for host in topology.hosts[:1] for port in topology.ports[host.name]})
    if len(tors) < 2 or len(topology.hosts) < 2:
        cause = f"the first host of {topology.name} has no second ToR, or no peer"
        raise InputError.of(cause, "use a fabric such as examples/fabrics/dual-homed.yaml")
    return await compare(topology, tors[options.seed % len(tors)], options)
