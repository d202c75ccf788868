/*
 * The agent's datapath. It decides everything by itself, so that failover needs no daemon:
 *
 *   egress.h    (each NIC, egress)    sees timeouts, writes the code point and picks the NIC
 *   ingress.h   (cgroup, ingress)     follows the peer; re-paths on duplicates; sees the recovery
 *   transit.h   (each NIC, ingress)   the same, for connections without a socket of this host
 *   sockets.h   (cgroup, sockops)     sets a new connection's timers; re-paths on ECN
 *
 * They share the state in maps.h, and take their decisions from policy.h. A socket's first row
 * follows from its addresses and ports, so it has no state until it meets trouble, and until then
 * most of its packets get no more than a glance (glance.h).
 *
 * Path health (health.h, probes.h) is the one part that needs the daemon, and lapses without it.
 */
#include "egress.h"
#include "ingress.h"
#include "sockets.h"
#include "transit.h"

char LICENSE[] SEC("license") = "Apache-2.0";
