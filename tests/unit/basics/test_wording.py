from pecmp.wording import counted, listing


def test_counts_agree_with_their_nouns():
    assert [counted(n, "switch") for n in (0, 1)] == ["0 switches", "1 switch"]
    assert counted(1024, "link") == "1,024 links"


def test_a_long_list_is_cut_short():
    assert listing(range(3), 3) == "0, 1, 2"
    assert listing(range(5), 3) == "0, 1, 2 and 2 more"
