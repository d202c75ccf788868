"""Plans for devices that route by destination alone."""

from dataclasses import replace

from pecmp.compiler import compile_fabric
from pecmp.plan import Plan


def by_destination(plan: Plan) -> Plan:
    """Gives up the routes by source that a spread brought; the new plan's notes say so.

    Without a spread they were asked for by name, and stay for the device to refuse.
    """
    policy = plan.topology.policy
    if not (plan.by_source and policy.te and policy.te.settings.spread):
        return plan
    policy = replace(policy, te=replace(policy.te, by_source=False))
    return compile_fabric(replace(plan.topology, policy=policy))
