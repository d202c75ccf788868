"""What a stored plan means: where each node sends each packet."""

import hashlib
from itertools import product

from pecmp import planfile
from pecmp.forwarding import forward
from pecmp.packet import TCP, Packet

PORTS = range(40000, 40008)


def meaning(file):
    """A hash of the decisions for some flows of each pair, with every code point of both banks."""
    plan = planfile.load(file)
    hosts, codes = plan.topology.hosts, [0, *plan.selectors.codes[0], *plan.selectors.codes[1]]
    by_label = plan.selectors.field == "flow_label"
    decisions = hashlib.sha256()
    for name in plan.topology.nodes:
        decisions.update(repr(plan.table(name).aging).encode())
        for host, port, code in product(hosts, PORTS, codes):
            mark = {"flow_label" if by_label else "dscp": code}
            for ends in ((hosts[0].ipv4, host.ipv4), (hosts[0].ipv6, host.ipv6))[by_label:]:
                decision = forward(plan, name, Packet(*ends, TCP, port, 80, **mark))
                decisions.update(repr(decision and decision.port.name).encode())
    return decisions.hexdigest()[:16]
