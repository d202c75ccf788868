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
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct rule);
} rules SEC(".maps");

INLINE bool matches(const struct rule *rule, const struct flow *flow)
{
	struct hash_spec spec = { .seed = rule->seed, .function = HASH_MIX, .symmetric = true };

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
		return rule->flows == ALL && !rule->port ? TC_ACT_SHOT : TC_ACT_UNSPEC;
	if (is_neighbour_discovery(skb, &flow) || !matches(rule, &flow))
		return TC_ACT_UNSPEC;
	count_packet(skb, &flow);
	return TC_ACT_SHOT;
}
