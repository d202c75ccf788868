/*
 * The probes of path health: UDP datagrams of 20 bytes, between one fixed port and a range of them.
 *
 * The daemon sends one datagram for a whole round. On its way out it is copied for every variant
 * and lane. The peer's NIC turns each copy round as it is, selector and all, and back here its
 * round trip goes into memory that the daemon shares. So no process need run for a probe to count.
 */
#pragma once

#include "health.h"
#include "nic.h"

#define PROBE_PORT 61439
#define FIRST_VARIANT_PORT 61440 /* above the ports that Linux gives to sockets */
#define VARIANTS 128
#define PROBE_MAGIC bpf_htonl(0x50454302)
#define MAX_VARIANTS 4 /* in one round, as is the next */
#define MAX_PROBES 36
#define ROUNDS 2048
#define PACKET_HOST 0
#define PACKET_OTHERHOST 3

/* The priorities by which the daemon's own datagrams are known. */
#define TEST_PRIORITY 0x70650000 /* tries the stamping */
#define ROUND_PRIORITY (TEST_PRIORITY + 1)
#define PROBE_PRIORITY (TEST_PRIORITY + 2) /* plus the copy's index */
#define IS_OWN_PRIORITY(priority) ((priority) - TEST_PRIORITY < 2 + MAX_PROBES)

HELPER(long, clone_redirect, void *skb, __u32 ifindex, __u64 flags);
HELPER(__s64, csum_diff, void *from, __u32 from_size, void *to, __u32 to_size, __u32 seed);
HELPER(long, l4_csum_replace, void *skb, __u32 offset, __u64 from, __u64 to, __u64 flags);

/* With its UDP header. Only the sender reads what follows the magic. */
struct probe {
	__be16 src_port, dst_port, length, checksum;
	__be32 magic;
	__u32 round;
	__u32 sent_at;
	__u8 variants[MAX_VARIANTS];
	__u8 lanes, count;
	__u16 index; /* variant by variant, and lane by lane */
};

struct round {
	__u32 number;
	__u32 trips[MAX_PROBES]; /* in ns; 0 for none yet, and odd if a switch marked congestion */
	__u32 busy; /* its peer was, and so will not be named again */
};

MAP(rounds, ARRAY, __u32, struct round, ROUNDS, BPF_F_MMAPABLE);

INLINE struct round *round_of(const struct probe *probe)
{
	return bpf_map_lookup_elem(&rounds, &(__u32){probe->round % ROUNDS});
}

INLINE bool load_probe(struct __sk_buff *skb, const struct flow *flow, struct probe *probe)
{
	return flow->protocol == IPPROTO_UDP &&
	       !bpf_skb_load_bytes(skb, flow->l4_offset, probe, sizeof(*probe)) &&
	       probe->magic == PROBE_MAGIC;
}

/* Each copy passes the egress program anew. The datagram itself becomes the last. */
INLINE void copy_round(struct __sk_buff *skb, const struct tuple *tuple, const struct probe *probe)
{
	struct peer_key key = peer_of(tuple);
	struct peer *peer = bpf_map_lookup_elem(&peers, &key);
	struct round *round = round_of(probe);
	__u64 *last = ONLY(last_round);

	if (peer && round) {
		round->busy = peer->named = peer->busy;
		peer->busy = false;
	}
	if (last)
		*last = bpf_ktime_get_ns();
	for (__u32 index = 0; index < MAX_PROBES; index++) {
		skb->priority = PROBE_PRIORITY + index;
		if (index + 1 >= probe->count)
			break;
		bpf_clone_redirect(skb, skb->ifindex, 0);
	}
}

/* Gives a probe its port, time and lane. False if it is not to be sent. */
GLOBAL int mark_probe(struct __sk_buff *skb, const struct bank *bank, struct egress_packet *packet)
{
	struct probe old;

	if (!bank || !packet || !bank->path_health || !load_probe(skb, &packet->flow, &old))
		return false;
	if (skb->priority == ROUND_PRIORITY)
		copy_round(skb, &packet->tuple, &old);
	__u32 index = skb->priority - PROBE_PRIORITY, offset = packet->flow.l4_offset;
	__u32 variants = *(__u32 *)old.variants >> index / old.lanes % MAX_VARIANTS * 8;
	struct probe new = old;

	packet->flow.src_port = FIRST_VARIANT_PORT + variants % VARIANTS;
	new.src_port = bpf_htons(packet->flow.src_port);
	new.index = index;
	new.sent_at = bpf_ktime_get_ns();
	skb->priority = 0; /* so that it queues with the traffic */
	bpf_skb_store_bytes(skb, offset, &new, sizeof(new), BPF_F_INVALIDATE_HASH);
	bpf_l4_csum_replace(skb, offset + offsetof(struct probe, checksum), 0,
			    bpf_csum_diff(&old, sizeof(old), &new, sizeof(new), 0),
			    BPF_F_MARK_MANGLED_0);
	set_row(packet, bank, pick(bank->start, index));
	return find_route(bank->number, &packet->tuple, &packet->route);
}

INLINE bool is_variant_port(__u32 port)
{
	return port - FIRST_VARIANT_PORT < VARIANTS;
}

INLINE void note_answer(const struct probe *probe, const struct flow *flow)
{
	struct round *round = round_of(probe);
	__u32 trip = (__u32)bpf_ktime_get_ns() - probe->sent_at;
	__u64 index = probe->index;

	OPAQUE(index);
	if (round && round->number == probe->round && index < MAX_PROBES)
		round->trips[index] = ((trip | 2) & ~1) | ((flow->tos & ECN_MASK) == ECN_CE);
}

INLINE void swap_bytes(struct __sk_buff *skb, __u32 offset, const __u32 size)
{
	__u8 both[2 * sizeof(struct in6_addr)];

	if (bpf_skb_load_bytes(skb, offset, both, 2 * size))
		return;
	bpf_skb_store_bytes(skb, offset, both + size, size, BPF_F_INVALIDATE_HASH);
	bpf_skb_store_bytes(skb, offset + size, both, size, 0);
}

/* Swapping leaves the checksums right. */
INLINE void turn_round(struct __sk_buff *skb, const struct flow *flow)
{
	if (flow->ipv6)
		swap_bytes(skb, ETH_HLEN + offsetof(struct ipv6_header, src), sizeof(struct in6_addr));
	else
		swap_bytes(skb, ETH_HLEN + offsetof(struct ipv4_header, src), sizeof(struct in_addr));
	swap_bytes(skb, flow->l4_offset, sizeof(__be16));
}

/* By the NIC that it came by, which is in its lane, if the host's routing allows that. */
INLINE int send_back(struct __sk_buff *skb, const struct bank *bank, const struct prefix *sender)
{
	const struct host_route *route = bpf_map_lookup_elem(&host_routes, sender);
	__u32 arrival = port_bit(bank, skb->ifindex);

	skb->tc_index = REDIRECTED;
	if (bank->enslaved & arrival) { /* it has neither routes nor neighbours */
		swap_bytes(skb, 0, ETH_ALEN);
		return bpf_redirect(skb->ifindex, 0);
	}
	if (!route || !route->ports[FROM_OWN])
		return bpf_redirect_neigh(skb->ifindex, NULL, 0, 0);
	__u32 port = pick((route->ports[FROM_OWN] & arrival) ?: route->ports[FROM_OWN], 0);

	return redirect_to_port(skb, bank, port, route, sender);
}

INLINE struct prefix key_of(const struct bank *bank, const __be32 *address, bool ipv6)
{
	struct prefix key = {.length = 32 + 128, .bank = bank->number, .ipv6 = ipv6};

	__builtin_memcpy(key.address, address, sizeof(key.address));
	return key;
}

/*
 * A NIC under a bridge takes the bridge's frames for another host's, so the address has to tell.
 * The plan gives a host no route to its own prefixes.
 */
INLINE bool is_for_this_host(const struct __sk_buff *skb, const struct bank *bank,
			     const struct flow *flow)
{
	__u32 differ = 0;

#pragma unroll
	for (int word = 0; word < 4; word++)
		differ |= flow->dst[word] ^ bank->ipv6[word];
	if (skb->pkt_type == PACKET_HOST || (flow->ipv6 ? !differ : flow->dst[0] == bank->ipv4))
		return true;
	struct prefix receiver = key_of(bank, flow->dst, flow->ipv6);

	return skb->pkt_type == PACKET_OTHERHOST && bank->enslaved & port_bit(bank, skb->ifindex) &&
	       !bpf_map_lookup_elem(&routes, &receiver);
}

/* For any frame that arrives and is not TCP. Returns tc's verdict. */
GLOBAL int receive_probe(struct __sk_buff *skb, const struct bank *bank)
{
	__u32 ip_length = skb->len - ETH_HLEN - sizeof(struct probe);
	struct probe probe;
	struct flow flow;

	if (likely(ip_length != sizeof(struct ipv4_header) && ip_length != sizeof(struct ipv6_header)) ||
	    !bank || parse_frame(skb, &flow) != PARSE_OK || !load_probe(skb, &flow, &probe) ||
	    !is_for_this_host(skb, bank, &flow))
		return NEXT_FILTER;
	if (flow.src_port == PROBE_PORT && is_variant_port(flow.dst_port)) {
		note_answer(&probe, &flow);
		return TC_ACT_SHOT;
	}
	if (flow.dst_port != PROBE_PORT || !is_variant_port(flow.src_port))
		return NEXT_FILTER;
	struct prefix sender = key_of(bank, flow.src, flow.ipv6);

	if (!bpf_map_lookup_elem(&routes, &sender))
		return TC_ACT_SHOT;
	turn_round(skb, &flow);
	return send_back(skb, bank, &sender);
}
