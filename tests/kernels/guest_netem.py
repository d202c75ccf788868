"""Run beside test_lab_delay.py, which would pass on the delay line too."""

from pecmp_lab.setup.shaping import has_netem


def test_this_kernel_has_netem():
    assert has_netem()
