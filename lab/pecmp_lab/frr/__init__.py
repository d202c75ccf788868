"""FRR on a lab's switches: unnumbered eBGP with BFD, as data centres run it.

`routers.py` configures it and waits for it, `launch.py` is one switch's process, and `vtysh` is
what that name means under `pecmp lab exec`.
"""
