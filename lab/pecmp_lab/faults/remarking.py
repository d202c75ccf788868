"""The `remark` fault: bpf/remark.bpf.c, on each port at which selectors are to be rewritten."""

import struct

from pecmp.errors import InputError
from pecmp.selectors import SelectorField
from pecmp.topology import Topology
from pecmp_lab.faults.kinds import Remark

_RULE = struct.Struct("I??2x")
_VALUES = {SelectorField.DSCP: 2**6, SelectorField.FLOW_LABEL: 2**20}


def remarking_rule(fault: Remark, topology: Topology) -> bytes:
    field = topology.selector.field
    if not 0 <= fault.value < _VALUES[field]:
        raise InputError.of(
            f"{fault.value} does not fit {field}", f"give 0 to {_VALUES[field] - 1}"
        )
    return _RULE.pack(fault.value, field is SelectorField.FLOW_LABEL, True)
