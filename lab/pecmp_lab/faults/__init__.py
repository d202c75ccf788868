"""Breaks a lab. `kinds.py` describes each fault, and `injection.py` puts it in and takes it out.

`dropping.py` has the silent faults, `remarking.py` the one that rewrites selectors, and `keeper.py`
the process behind one that flaps or expires.
"""

from pecmp_lab.faults.kinds import (
    Blackhole,
    Delay,
    Down,
    Fault,
    Flap,
    Loss,
    Partition,
    Rate,
    Remark,
)
from pecmp_lab.setup.ports import End

__all__ = [
    "Blackhole",
    "Delay",
    "Down",
    "End",
    "Fault",
    "Flap",
    "Loss",
    "Partition",
    "Rate",
    "Remark",
]
