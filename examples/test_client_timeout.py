"""A client puts up with a slow network, and gives up in time on a dead one. Needs root."""

import sys
from pathlib import Path

from pecmp_lab import Delay, Partition

FABRIC = Path(__file__).parent / "fabrics/leaf-spine.yaml"
TIMED_OUT = 28  # curl's exit code


def test_curl_honours_its_timeout(blocking_lab, tmp_path):
    lab = blocking_lab(FABRIC)
    lab["h2"].spawn(sys.executable, "-m", "http.server", 80, cwd=tmp_path)
    lab["h2"].wait_listening(80)

    def fetch(seconds):
        options = "--max-time", seconds, "--output", "/dev/null", "--write-out", "%{time_total}"
        done = lab["h1"].run("curl", "--silent", *options, "http://h2/", check=False)
        return done.returncode, float(done.stdout)

    with lab.during(Delay("h1", "tor1", both_ways=True, delay=0.1)):
        code, took = fetch(seconds=10)
        assert code == 0
        assert took >= 0.4  # a round trip to connect, and one to ask
        assert fetch(seconds=0.3)[0] == TIMED_OUT

    with lab.during(Partition("h2", toward="h1")):  # requests arrive, and no answer does
        assert fetch(seconds=1)[0] == TIMED_OUT

    assert fetch(seconds=10)[0] == 0
