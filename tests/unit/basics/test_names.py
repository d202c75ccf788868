from hypothesis import given
from hypothesis import strategies as st

from pecmp.names import is_interface_name, is_node_name, natural_key, slug, tidy


def test_numbers_sort_by_value():
    names = ["leaf1", "leaf1a", "leaf02", "leaf2", "leaf10", "tor1"]
    assert sorted(set(names), key=natural_key) == names


def test_a_plain_name_is_its_own_slug_and_others_stay_apart():
    assert slug("A-LEAF_1") == "A-LEAF_1"
    assert len({slug(name) for name in ("a b", "a/b", "a_b", "a.b")}) == 4


@given(st.text(), st.integers(9, 15))
def test_a_slug_is_safe_in_a_path_and_fits(name, length):
    assert len(slug(name, length)) <= length
    assert is_interface_name("x" + slug(name, length - 1))


@given(st.text())
def test_a_tidied_label_is_a_name_or_empty(label):
    assert is_node_name(tidy(label)) or tidy(label) == ""


def test_names_that_linux_or_a_terminal_would_misread():
    assert not any(map(is_interface_name, ("lo", "..", "-x", "a b", "e1/1", "x" * 16, "eth%d")))
    assert not any(map(is_node_name, ("", " a", "a\x1b[2J", "a\nb", "x" * 129)))
