"""The BPF datapath: a tc program on every port, which forwards without the daemon.

Start at `datapath.bpf.c`. `datapath.py` loads it and fills its maps with what `image.py` encodes.
"""

from pathlib import Path

OBJECT = Path(__file__).with_name("datapath.bpf.o")
