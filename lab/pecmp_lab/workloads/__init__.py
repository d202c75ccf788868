"""Traffic between two hosts of a lab, on ordinary sockets, with every byte checked.

Start at `base.py`. `traffic.py` keeps such workloads running, for `pecmp lab traffic`.
"""

from pecmp_lab.workloads.base import CorruptionError, Flow, Workload
from pecmp_lab.workloads.tcp import Bulk, Connection, RequestResponse
from pecmp_lab.workloads.udp import DatagramFlow, Datagrams

__all__ = [
    "Bulk",
    "Connection",
    "CorruptionError",
    "DatagramFlow",
    "Datagrams",
    "Flow",
    "RequestResponse",
    "Workload",
]
