/* What other tools attach. */
#include <pecmp/parse.h>

SEC("tc")
int accept(struct __sk_buff *skb)
{
	return TC_ACT_OK;
}

SEC("tc")
int bleach(struct __sk_buff *skb)
{
	struct ipv4_header *ip = frame_at(skb, ETH_HLEN, sizeof(*ip));

	if (ip && skb->protocol == bpf_htons(ETH_P_IP))
		ipv4_set_tos(ip, ip->tos & ECN_MASK);
	return TC_ACT_OK;
}
