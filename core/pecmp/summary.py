"""A plan in a few figures: what `pecmp compile` reports."""

from dataclasses import asdict
from typing import Any

from pecmp.cost import table_cost
from pecmp.kinds import kind_of
from pecmp.plan import Plan


def summarise(plan: Plan) -> dict[str, Any]:
    topology, selectors, kind = plan.topology, plan.selectors, kind_of(plan)
    code_points = 2 * (selectors.count - 1)
    return {
        "name": topology.name,
        "digest": plan.digest,
        "topology": {
            "hosts": len(topology.hosts),
            "switches": len(topology.switches),
            "links": len(topology.links),
        },
        "selectors": {
            "field": selectors.field,
            "offset": len(selectors.offsets) - 1,
            "hop": len(kind.hop_selectors(selectors)),
            "bucket": len(kind.bucket_selectors(selectors)),
            "bits": code_points.bit_length(),
            "banks": [bank[1:] for bank in selectors.codes],
            "lanes": selectors.lanes,
            "start": selectors.start,
            "successors": selectors.successors,
        },
        "switches": {
            switch.name: {
                "tier": switch.tier,
                "routes": len(plan.all_routes(switch.name)),
                **asdict(table_cost(plan, switch.name)),
                "limits": asdict(switch.table),
                "oversubscription": plan.oversubscription.get(switch.name, 1.0),
            }
            for switch in topology.switches
        },
        "notes": plan.notes,
    }
