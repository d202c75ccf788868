/* A silent fault: drops packets as they arrive, but never those that keep the link looking well. */
#include <pecmp/hash.h>

#include "flow_records.h"

#define ALL (1ull << 32)

/* All zero until every port has the program, so that the fault starts everywhere at once. */
struct rule {
	__u64 packets; /* shares, of ALL */
	__u64 flows;
	__u32 seed;
	__u32 port; /* 0 for any */
	bool between_sides;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct rule);
} rules SEC(".maps");

struct prefix {
	__u32 bits;
	__u32 ipv6;
	__be32 address[4];
};

/* A partition's two sides, 1 and 2. The ports that have the program decide its direction. */
struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1);
	__type(key, struct prefix);
	__type(value, __u8);
} sides SEC(".maps");

INLINE __u8 side_of(const __be32 *address, bool ipv6)
{
	struct prefix key = { 32 + 128, ipv6, { address[0], address[1], address[2], address[3] } };
	const __u8 *side = bpf_map_lookup_elem(&sides, &key);

	return side ? *side : 0;
}

INLINE bool matches(const struct rule *rule, const struct flow *flow)
{
	struct hash_spec spec = { .seed = rule->seed, .function = HASH_MIX, .symmetric = true };

	if (rule->between_sides)
		return side_of(flow->src, flow->ipv6) + side_of(flow->dst, flow->ipv6) == 1 + 2;
	if (rule->port && rule->port != flow->src_port && rule->port != flow->dst_port)
		return false;
	return (flow->ipv6 ? hash_family(&spec, flow, 4) : hash_family(&spec, flow, 1)) < rule->flows;
}

SEC("tc")
int pecmp_drop(struct __sk_buff *skb)
{
	__u32 only = 0;
	const struct rule *rule = bpf_map_lookup_elem(&rules, &only);
	struct flow flow;

	if (!rule || bpf_get_prandom_u32() >= rule->packets || skb->protocol == bpf_htons(ETH_P_ARP))
		return TC_ACT_UNSPEC;
	if (parse_frame(skb, &flow) != PARSE_OK)
		return rule->flows < ALL || rule->port || rule->between_sides ? TC_ACT_UNSPEC : TC_ACT_SHOT;
	if (is_neighbour_discovery(skb, &flow) || !matches(rule, &flow))
		return TC_ACT_UNSPEC;
	count_packet(skb, &flow);
	return TC_ACT_SHOT;
}
