"""The datapath in which a stock Linux kernel forwards, alone or beside a routing daemon.

`pecmp.fib` turns rows into next hops. `routes.py` mirrors the main table, and `bank.py` works out
from the two what a bank's tables should hold; neither does I/O. `datapath.py` makes the kernel
agree, through `rtnetlink.py`, `nftables.py` and `proc.py`, and `saved.py` outlives the daemon.
"""
