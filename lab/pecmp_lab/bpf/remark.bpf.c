/* Gives packets another DSCP value or flow label as they arrive, as an untrusting port does. */
#include <pecmp/parse.h>

struct rule {
	__u32 value;
	bool flow_label;
	bool armed; /* once every port has the program, so that the fault starts everywhere at once */
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct rule);
} rules SEC(".maps");

SEC("tc")
int pecmp_remark(struct __sk_buff *skb)
{
	__u32 only = 0;
	const struct rule *rule = bpf_map_lookup_elem(&rules, &only);
	struct flow flow;

	if (!rule || !rule->armed || parse_frame(skb, &flow) != PARSE_OK)
		return TC_ACT_UNSPEC;
	void *header = frame_at(skb, ETH_HLEN, sizeof(struct ipv4_header));
	struct ipv6_header *ipv6 = header;
	__u8 tos = rule->value << 2 | (flow.tos & ECN_MASK);

	if (!header)
		return TC_ACT_UNSPEC;
	if (rule->flow_label && flow.ipv6)
		ipv6->version_class_label ^= bpf_htonl(flow.flow_label ^ rule->value);
	else if (flow.ipv6)
		ipv6_set_class(ipv6, tos);
	else if (!rule->flow_label)
		ipv4_set_tos(header, tos);
	return TC_ACT_UNSPEC;
}
