from hypothesis import given
from hypothesis import strategies as st

from pecmp import spans

sets = st.frozensets(st.integers(0, 30))
partitions = st.dictionaries(st.integers(0, 30), st.sampled_from("abc"))


@given(sets, sets)
def test_spans_behave_as_sets(a, b):
    assert set(spans.indexes(spans.of(a))) == a
    assert spans.from_bits(spans.to_bits(spans.of(a))) == spans.of(a)
    assert spans.overlap(spans.of(a), spans.of(b)) == bool(a & b)
    assert spans.within(spans.of(a), spans.of(b)) == (a <= b)


@given(partitions, partitions)
def test_overlay_pairs_the_values_of_every_index(a, b):
    sides = (
        [(spans.of(i for i in side if side[i] == v), v) for v in sorted(set(side.values()))]
        for side in (a, b)
    )
    paired = {i: (x, y) for own, x, y in spans.overlay(*sides) for i in spans.indexes(own)}
    assert paired == {i: (a.get(i), b.get(i)) for i in a | b}
