"""Seeded schedules of the protocol, and broken protocols that the same checks must catch."""

from collections import Counter

import pytest

from pecmp_controller.rollout.machine import Rollout, Timing
from pecmp_controller.rollout.phases import Phase
from pecmp_runtime.node.follower import Follower
from tests.unit.controller.simulation import Violation, World

SCHEDULES, EVENTS = 2000, 400


def run(world, schedules):
    seen = Counter()
    for seed in range(schedules):
        try:
            seen += world(seed).run(EVENTS)
        except Violation as violation:
            raise Violation(f"seed {seed}: {violation}") from violation
    return seen


def test_the_guarantees_hold_on_every_schedule():
    seen = run(World, SCHEDULES)
    assert seen[Phase.FREEING] > SCHEDULES
    outages = "lease ran out", "frozen in staging", "completed without some", "unrehearsed"
    for case in (Phase.ABORTING, "evicted", "fenced", *outages, *(("killed in", p) for p in Phase)):
        assert seen[case] >= 10, case


def not_waiting_in(phase):
    class Hasty(Rollout):
        def _awaits(self, node):
            return self.phase is not phase and super()._awaits(node)

    return {"rollout_class": Hasty}


class Forgetful(Rollout):
    def __init__(self, stored, memberships, timing, now):
        super().__init__(stored, {}, timing, now)


class Gullible(Follower):
    def _admit(self, directive, running, wanted):
        return True


class Taciturn(Rollout):
    def enter(self, checkpoint, now):
        return [n for n in super().enter(checkpoint, now) if checkpoint.phase is not Phase.FREEING]


class Stubborn(Rollout):
    def go_on_without(self, version):
        pass


class Ruthless(Rollout):
    def lease_ends(self):
        return dict.fromkeys(self.lagging_hosts, 0)


class Loyal(Rollout):
    def lease_ends(self):
        return {}


BROKEN = {
    "a silent switch is waited for": ({"rollout_class": Stubborn}, "never completed"),
    "a new goal is not sent": ({"rollout_class": Taciturn}, "did not converge"),
    "leases do not end": ({"rollout_class": Loyal}, "never completed"),
    "leases are not kept": ({"rollout_class": Ruthless}, "within its lease"),
    "hosts move before switches stage": (not_waiting_in(Phase.STAGING), "met two versions"),
    "waves overlap": (not_waiting_in(Phase.MOVING_SWITCHES), "before an earlier wave"),
    "a lagging host is ignored": (not_waiting_in(Phase.AWAITING_HOSTS), "met two versions"),
    "packets in flight are ignored": ({"timing": Timing(6.0, 0.0)}, "met two versions"),
    "a restart forgets the hosts": ({"rollout_class": Forgetful}, "met two versions"),
    "nodes obey late directives": ({"follower_class": Gullible}, "went back|met two|replaced"),
}


@pytest.mark.parametrize("flaw", BROKEN)
def test_a_broken_protocol_is_caught(flaw):
    parts, complaint = BROKEN[flaw]
    with pytest.raises(Violation, match=complaint):
        run(type("BrokenWorld", (World,), parts), SCHEDULES)
