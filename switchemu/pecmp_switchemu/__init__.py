"""The switch emulator: it forwards packets by a plan's group matrices.

Start at `switch.py`, which keeps the banks and ports and leaves packets to a `datapath.Datapath`.
Each datapath has a folder: `bpf/`, `linux/`, and `reference/` (Scapy), to which `rotor/` adds
circuits.
"""

from pecmp.exports import keep_importable

keep_importable(
    {
        "pecmp_switchemu.counters": "pecmp_switchemu.datapath",
        "pecmp_switchemu.queues": "pecmp_switchemu.ports",
    }
)
