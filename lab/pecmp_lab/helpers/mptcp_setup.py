"""Sets up MPTCP on the node where it runs: SUBFLOWS ADDRESS [PORT TO ANNOUNCE]...

It has to be a program there: the kernel's listener on an announced port belongs to the cgroup of
whoever announces it, and the agent sees only its own cgroup.
"""

import sys

from pyroute2.netlink.generic.mptcp import MPTCP

_SIGNAL = 1


def main(subflows: str, address: str, *ports: str) -> None:
    with MPTCP() as manager:
        manager.limits("set", subflows=int(subflows), add_addr_accepted=int(subflows))
        for port in ports:
            manager.endpoint("add", addr=address, port=int(port), flags=_SIGNAL)


if __name__ == "__main__":
    main(*sys.argv[1:])
