"""The BPF datapath: a tc program on every port, which forwards without the daemon."""

from pathlib import Path

OBJECT = Path(__file__).with_name("datapath.bpf.o")
