"""Delays links on a kernel without netem.

`bpf/delay.bpf.c` diverts what leaves a port to `line.py`, a process that holds each frame until
its time and then sends it on. `control.py` starts that process and plugs ports into it.
"""
