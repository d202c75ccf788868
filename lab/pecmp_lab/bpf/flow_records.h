/* Counts packets by flow, marking and the port at which they arrive. flow_records.py reads it. */
#pragma once

#include <pecmp/parse.h>

#define ND_FIRST_TYPE 130 /* multicast listeners, then neighbour discovery */
#define ND_LAST_TYPE 143

struct record_key {
	__be32 src[4];
	__be32 dst[4];
	__u32 ifindex;
	__u32 flow_label;
	__u16 src_port;
	__u16 dst_port;
	__u8 protocol;
	__u8 dscp;
	bool ipv6;
	bool fragment;
};

struct counters {
	__u64 first_ns;
	__u64 last_ns;
	__u64 packets;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1 << 17);
	__type(key, struct record_key);
	__type(value, struct counters);
} sightings SEC(".maps");

INLINE bool is_neighbour_discovery(struct __sk_buff *skb, const struct flow *flow)
{
	__u8 type = 0;

	if (!flow->ipv6 || flow->protocol != IPPROTO_ICMPV6 || flow->fragment)
		return false;
	bpf_skb_load_bytes(skb, flow->l4_offset, &type, sizeof(type));
	return type >= ND_FIRST_TYPE && type <= ND_LAST_TYPE;
}

INLINE void count_packet(const struct __sk_buff *skb, const struct flow *flow)
{
	__u64 now = bpf_ktime_get_ns();
	struct counters first = { .first_ns = now }, *counters;
	struct record_key key = {
		.ifindex = skb->ifindex,
		.flow_label = flow->flow_label,
		.src_port = flow->src_port,
		.dst_port = flow->dst_port,
		.protocol = flow->protocol,
		.dscp = flow->tos >> 2,
		.ipv6 = flow->ipv6,
		.fragment = flow->fragment,
	};

	__builtin_memcpy(key.src, flow->src, sizeof(key.src));
	__builtin_memcpy(key.dst, flow->dst, sizeof(key.dst));
	counters = bpf_map_lookup_elem(&sightings, &key);
	if (!counters) {
		bpf_map_update_elem(&sightings, &key, &first, BPF_NOEXIST);
		counters = bpf_map_lookup_elem(&sightings, &key);
	}
	if (counters) {
		counters->last_ns = now;
		__sync_fetch_and_add(&counters->packets, 1);
	}
}
