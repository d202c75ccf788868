"""Putting rules of one priority in order. test_linux.py has the real kernel."""

import random

from pecmp.fib import RULE_PRIORITY
from pecmp_switchemu.linux.rules import FOREIGN, Rule, rule_changes


def test_from_any_state_the_tiers_end_up_in_order_behind_foreign_rules():
    draw = random.Random(1)
    foreign = Rule(32, RULE_PRIORITY, FOREIGN)
    kinds = (
        [Rule(32, RULE_PRIORITY, 254, port=name) for name in "abc"],
        [Rule(32, RULE_PRIORITY, 10 + code, dscp=code) for code in (1, 2, 3)],
        [Rule(32, RULE_PRIORITY, table) for table in (8, 9)],
    )
    ranks = {foreign: -1} | {rule: n for n, kind in enumerate(kinds) for rule in kind}
    for _ in range(500):
        installed = draw.choices(list(ranks), k=draw.randrange(10))
        tiers = [draw.sample(kind, draw.randrange(3)) for kind in kinds]
        added, deleted = rule_changes(installed, tiers)
        after = installed + added
        for rule in deleted:
            after.remove(rule)
        others = [rule for rule in installed if rule == foreign]
        assert sorted(after) == sorted(others + [rule for tier in tiers for rule in tier])
        assert after == sorted(after, key=ranks.get)
        assert rule_changes(after, tiers) == ([], [])
