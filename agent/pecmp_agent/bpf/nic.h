/*
 * A host with several NICs is the first switch on the path: see pecmp.forwarding. It chooses only
 * among the next hops of the host's own routing, which the daemon copies into `host_routes`.
 */
#pragma once

#include "packet.h"
#include "table.h"

HELPER(long, sk_release, void *sk);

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

INLINE bool daemon_runs(void)
{
	void *sk = ONLY(daemon_socket);

	if (!sk)
		return false;
	bpf_sk_release(sk);
	return true;
}

/* The bit of the port that is this interface, or 0. */
GLOBAL int port_bit(const struct bank *bank, __u32 ifindex)
{
	for (__u32 port = 0; bank && port < MAX_PORTS && port < bank->port_count; port++)
		if (bank->ports[port].ifindex == ifindex)
			return 1 << port;
	return 0;
}

/* -1 leaves the packet on `present`, the bit of the port that the kernel has chosen. */
INLINE int choose_port(const struct bank *bank, const struct egress_packet *packet, __u32 routed,
		       __u32 present)
{
	const struct live *now = ONLY(live);
	__u32 down = ~routed | (!now ? 0 : bank->number ? now->down[1] : now->down[0]);
	__u32 hash = flow_hash(&bank->hash, &packet->flow);
	struct group_key key = {bank->number, packet->route.matrix, packet->hop.selector};
	int port = key.selector ? live_port(&key, hash, down) : -1; /* rows like row 0 are absent */

	if (port < 0) {
		key.selector = 0;
		port = live_port(&key, hash, down);
	}
	if (port < 0 || present >> within(port, MAX_PORTS) & 1)
		return -1;
	/* With no daemon, only the kernel knows of routes and carrier. Only we know of a drain. */
	if (!packet->insists && !daemon_runs() && live_port(&key, hash, ~present) >= 0)
		return -1;
	return port;
}

INLINE int redirect_to_port(struct __sk_buff *skb, const struct bank *bank, __u32 port,
			    const struct host_route *route, const struct prefix *destination)
{
	struct bpf_redir_neigh gateway = route->gateways[within(port, MAX_PORTS)];

	if (!gateway.nh_family) {
		gateway.nh_family = destination->ipv6 ? AF_INET6 : AF_INET;
		__builtin_memcpy(gateway.ipv6_nh, destination->address, sizeof(gateway.ipv6_nh));
	}
	skb->tc_index = REDIRECTED;
	return bpf_redirect_neigh(bank->ports[within(port, MAX_PORTS)].ifindex, &gateway,
				  sizeof(gateway), 0);
}

INLINE __u32 sender_of(const struct __sk_buff *skb, const struct bank *bank,
		       const struct egress_packet *packet)
{
	const struct tuple *tuple = &packet->tuple;
	__u32 differ = 0, marked = skb->mark ? MARKED : 0;

	if (packet->forwarded)
		return FROM_ELSEWHERE + marked;
#pragma unroll
	for (int word = 0; word < 4; word++)
		differ |= tuple->local[word] ^ bank->ipv6[word];
	if (!tuple->ipv6)
		differ = tuple->local[0] ^ bank->ipv4;
	return (differ || packet->translated ? FROM_LOCAL : FROM_OWN) + marked;
}

/* Returns tc's verdict. */
GLOBAL int pick_nic(struct __sk_buff *skb, const struct bank *bank,
		    const struct egress_packet *packet)
{
	if (!bank || !packet)
		return NEXT_FILTER;
	struct prefix key = prefix_of(bank->number, &packet->tuple);
	const struct host_route *route = bpf_map_lookup_elem(&host_routes, &key);
	__u32 present = port_bit(bank, skb->ifindex);
	__u32 routed = route ? route->ports[within(sender_of(skb, bank, packet), SENDER_SLOTS)] : 0;

	if (!route || !(routed & present))
		return NEXT_FILTER;
	int port = choose_port(bank, packet, routed, present);

	return port < 0 ? NEXT_FILTER : redirect_to_port(skb, bank, port, route, &key);
}
