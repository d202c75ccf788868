"""Run before test_lab_delay.py, which would pass on the delay line too, and also tests that."""

import subprocess
from pathlib import Path

from pecmp_lab.setup.shaping import has_netem


def test_this_kernel_has_both_means_of_delay():
    subprocess.run(["modprobe", "tun"], check=True)  # a guest has no udev to make the device
    assert (has_netem(), Path("/dev/net/tun").exists()) == (True, True)
