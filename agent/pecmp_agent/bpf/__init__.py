"""The kernel's datapath, which starts at `agent.bpf.c`, and its Python side.

`programs` loads and attaches it, and `datapath` fills its maps with what `encoding` makes.
"""
