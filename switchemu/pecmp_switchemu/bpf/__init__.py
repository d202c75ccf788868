"""The BPF datapath: a tc program on every port, which forwards without the daemon."""
