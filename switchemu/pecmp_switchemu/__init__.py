"""The switch emulator: it forwards packets by a plan's group matrices.

Start at `switch.py`, which keeps the banks and ports and leaves packets to a `datapath.Datapath`.
Each datapath has a folder: `bpf/`, and `reference/` (Scapy), to which `rotor/` adds circuits.
"""
