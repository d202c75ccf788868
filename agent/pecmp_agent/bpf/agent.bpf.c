/*
 * The agent's datapath. It decides everything by itself, so that failover needs no daemon:
 *
 *   sockets.h   (cgroup, sockops)   opens and closes connections; re-paths on a timeout or on ECN
 *   ingress.h   (cgroup, ingress)   follows the peer; re-paths on duplicates; sees the recovery
 *   egress.h    (tc, each NIC)      writes the code point and picks the NIC
 *
 * They share the state in maps.h, and take their decisions from policy.h.
 */
#include "egress.h"
#include "ingress.h"
#include "sockets.h"

char LICENSE[] SEC("license") = "Apache-2.0";
