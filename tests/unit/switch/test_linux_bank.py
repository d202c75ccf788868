"""A bank's routes under any sequence of changes to the main table, against plain look-ups."""

from dataclasses import replace
from ipaddress import ip_network

from hypothesis import given, settings
from hypothesis import strategies as st

from pecmp_switchemu.linux.bank import Bank
from pecmp_switchemu.linux.routes import BLACKHOLE, THROW, Hop, MainTable, Route, key_of
from tests.unit.switch.linux_rig import ONE
from tests.unit.switch.rig import PORTS, UPLINKS, route
from tests.unit.switch.test_linux import LANES

TABLE = replace(
    LANES,
    routes=(
        route(UPLINKS, "10.0.0.0/29", "10.0.0.16/30"),
        route(LANES.routes[0].matrix, "10.0.0.4/31", "10.0.0.8/29"),
    ),
)
CARRIERS = {port.name: position for position, port in enumerate(PORTS)}
ADDRESSES = list(ip_network("10.0.0.0/27"))

prefixes = st.builds(
    lambda address, length: key_of(ip_network((address, length), strict=False)),
    st.sampled_from(ADDRESSES),
    st.integers(26, 32),
)
hops = st.sets(st.integers(0, 4), min_size=1).map(
    lambda own: tuple(Hop(i, b"g", False) for i in own)
)
batches = st.lists(st.tuples(prefixes, st.one_of(st.none(), st.just(BLACKHOLE), hops, hops)))


def look_up(routes, address):
    held = (key for key in routes if address in ip_network(key[1:]))
    return routes.get(max(held, key=lambda key: key[2], default=None))


def ports(target):
    return {hop.ifindex for hop in target} if isinstance(target, tuple) else set()


@settings(max_examples=40)
@given(st.lists(batches, min_size=1, max_size=5))
def test_a_packet_takes_its_row_cut_down_to_the_main_tables_next_hops(history):
    main, bank = MainTable(), Bank(0, ONE, TABLE)
    tables = [{} for _ in bank.fib.classes]
    assert bank.rebuild(CARRIERS, main) == []
    for batch in history:
        for key, target in batch:
            if target:
                assert main.add(Route(254, key, target, 20, 186, 0), replaces=True)
            else:
                assert main.remove(Route(254, key, main.targets.values.get(key), 20, 186, 0))
        for table, key, target in bank.update({key for key, _ in batch}):
            tables[table - bank.first_table][key] = target
        tables = [{key: target for key, target in own.items() if target} for own in tables]
    assert bank.rebuild(CARRIERS, main) == []

    plan = {key_of(prefix): own.matrix for own in TABLE.routes for prefix in own.prefixes}
    for address in ADDRESSES:
        offered, matrix = ports(look_up(main.targets.values, address)), look_up(plan, address)
        for _, selector, number in bank.fib.codes(0):
            target = look_up(tables[number], address)
            rows = (matrix.row(selector), matrix.rows[0]) if matrix else ()
            expected = next(filter(None, map(offered.intersection, rows)), offered)
            assert (offered if target in (None, THROW) else ports(target)) == expected


def test_routes_under_a_summary_cost_nothing_until_they_differ():
    everywhere = tuple(Hop(ifindex, b"g", False) for ifindex in range(4))
    keys = [key_of(ip_network(prefix)) for prefix in ("10.0.0.0/8", *ADDRESSES[8:16])]
    main = MainTable(Route(254, key, everywhere, 20, 186, 0) for key in keys)
    bank = Bank(0, ONE, TABLE)
    assert not {change.key for change in bank.rebuild(CARRIERS, main)} & {*keys}
    main.add(Route(254, keys[3], everywhere[1:], 20, 186, 0), replaces=True)
    assert {change.key for change in bank.update([keys[3]])} == {keys[3]}
