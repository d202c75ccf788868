import math

import pytest

from pecmp.units import NoUnitError, format_quantity, format_rate, parse_duration, parse_speed


@pytest.mark.parametrize(
    "text",
    [
        *("10G", "10g", "10 G", "10Gb", "10Gbps", "10 Gbit/s", "10GbE", "10GE", "10GigE"),
        *("10 Gigabit", "10 Gb/sec", "10000M", "0.01T", "1e10", "10_000_000_000", "10\u00a0Gbps"),
    ],
)
def test_spellings_of_a_speed(text):
    assert parse_speed(text) == 10**10


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("10GB", "may mean bytes"),
        ("2,5G", "not a rate"),
        ("-1G", "not a rate"),
        ("nan", "not a rate"),
        ("0G", "out of range"),
        ("1e99", "out of range"),
    ],
)
def test_doubtful_speeds_are_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_speed(text)


def test_a_small_bare_number_might_be_megabits():
    with pytest.raises(NoUnitError, match="10000M"):
        parse_speed("10000")
    assert parse_speed("64000 bit/s") == 64_000


def test_durations():
    assert [parse_duration(t) for t in ("5ms", "1.5 S", "2min")] == [0.005, 1.5, 120]
    assert parse_duration("1\u00b5s") == parse_duration("1\u03bcs") == parse_duration("1us")
    with pytest.raises(ValueError, match="with a unit"):
        parse_duration("5")


@pytest.mark.parametrize(
    ("value", "unit", "shown"),
    [
        (0.01623, "s", "16.2 ms"),
        (0.9999, "s", "1 s"),
        (0, "s", "0 s"),
        (math.inf, "s", "never"),
        (1.5e9, "bit/s", "1.5 Gbit/s"),
        (0.25, "%", "25%"),
        (12345, "", "12,345"),
        (2.5, "×", "2.5×"),
        (3, "hops", "3 hops"),
        (math.nan, "%", "–"),
    ],
)
def test_quantities(value, unit, shown):
    assert format_quantity(value, unit) == shown


def test_rates_are_shown_as_they_are_written():
    assert [format_rate(r) for r in (2.5e9, 64e3, 12)] == ["2.5G", "64k", "12"]
