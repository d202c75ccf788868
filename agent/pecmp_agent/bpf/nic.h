/* A host with several NICs is the first switch on the path: see pecmp.forwarding. */
#pragma once

#include "table.h"

/* The hashed slot's port or, if that is down, the next that is up; -1 if none is. */
GLOBAL int live_port(const struct group_key *key, __u32 hash, __u32 down)
{
	const struct group *group = key ? bpf_map_lookup_elem(&groups, ON_STACK(key)) : NULL;

	if (!group || !group->length)
		return -1;
	for (__u32 step = 0; step < MAX_SLOTS && step < group->length; step++) {
		__u64 slot = ((__u64)hash + step) % group->length;

		OPAQUE(slot);
		if (slot < MAX_SLOTS && !(down >> group->ports[slot] % MAX_PORTS & 1))
			return group->ports[slot];
	}
	return -1;
}

INLINE const struct port *choose_port(const struct bank *bank, const struct flow *flow,
				      __u32 matrix, __u32 selector)
{
	const struct live *now = ONLY(live);
	__u32 down = !now ? 0 : bank->number ? now->down[1] : now->down[0];
	__u32 hash = flow_hash(&bank->hash, flow);
	struct group_key key = {bank->number, matrix, selector};
	int port = selector ? live_port(&key, hash, down) : -1; /* rows equal to row 0 are absent */

	key.selector = 0;
	if (port < 0)
		port = live_port(&key, hash, down);
	return port < 0 ? NULL : &bank->ports[within(port, MAX_PORTS)];
}

INLINE int redirect_to(const struct port *port, bool ipv6)
{
	struct bpf_redir_neigh hop = {.nh_family = ipv6 ? AF_INET6 : AF_INET};

	if (ipv6)
		__builtin_memcpy(hop.ipv6_nh, port->peer_ipv6, sizeof(port->peer_ipv6));
	else
		hop.ipv4_nh = port->peer_ipv4;
	return bpf_redirect_neigh(port->ifindex, &hop, sizeof(hop), 0);
}
