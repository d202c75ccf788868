"""The kernel settings of each node. A new namespace may copy the machine's, so none is assumed."""

from pecmp.topology import Node
from pecmp_lab.namespaces import Sysctls, has_sysctl
from pecmp_lab.options import LabOptions

_EVERY_PORT = {
    "ipv4": {"rp_filter": 0, "arp_ignore": 0, "arp_filter": 0, "send_redirects": 0},
    "ipv6": {"disable_ipv6": 0, "accept_dad": 0, "accept_ra": 0, "keep_addr_on_down": 1},
}
_HOST = {
    "net.ipv4.tcp_ecn": 1,  # shaped links mark CE
    "net.ipv4.tcp_no_metrics_save": 1,  # one connection's history must not shape the next
}
_SWITCH = {"net.ipv4.icmp_ratelimit": 0, "net.ipv6.icmp.ratelimit": 0}

# Policy 1 reuses the sending socket's random hash, which survives a veth and is redrawn at each
# timeout: every hop would choose alike, and plain ECMP would seem to heal. Policy 3 recomputes.
_HASH_CHOSEN_FIELDS = 3
_FIVE_TUPLE, _FLOW_LABEL = 0x37, 0x08
_HASH_SEED = "net.ipv4.fib_multipath_hash_seed"


def node_sysctls(node: Node, options: LabOptions) -> Sysctls:
    routes = options.datapath == "kernel" and not node.is_host
    values: dict[str, str | int] = {}
    for family, settings in _EVERY_PORT.items():
        common = {"forwarding": int(routes), "ignore_routes_with_linkdown": 1}
        for key, value in {**settings, **common}.items():
            values |= {f"net.{family}.conf.{which}.{key}": value for which in ("all", "default")}
        label = _FLOW_LABEL if node.hash.flow_label and family == "ipv6" else 0
        values[f"net.{family}.fib_multipath_hash_fields"] = _FIVE_TUPLE | label
        values[f"net.{family}.fib_multipath_hash_policy"] = _HASH_CHOSEN_FIELDS
    if has_sysctl(_HASH_SEED):
        values[_HASH_SEED] = node.hash.seed % (2**31 - 1) + 1  # 0 would mean a random one
    return values | (_HOST | dict(options.sysctls) if node.is_host else _SWITCH)
