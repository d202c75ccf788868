/*
 * Nearly every packet belongs to a connection that has never met a fault, and needs nothing done.
 * Each program tells so at a glance, before it parses the packet in full. A glance knows only the
 * usual headers; whatever it is unsure of takes the long way, which gives the same result.
 */
#pragma once

#include "table.h"
#include "tcp.h"

#define IPV4_WITHOUT_OPTIONS 0x45

struct glance {
	struct tuple tuple; /* as its sender sees it */
	__u32 seq, length;
	__u8 flags;
};

/* Whether it is TCP with a blank selector field, on a fabric where connections start so. */
INLINE bool glance_at(const struct __sk_buff *skb, const __u32 start, const bool ipv6,
		      const struct bank *bank, struct glance *seen)
{
	const __u32 ip_length = ipv6 ? sizeof(struct ipv6_header) : sizeof(struct ipv4_header);
	const void *header = frame_at(skb, start, ip_length + sizeof(struct tcp_header));

	if (!header || !all_start_unmarked(bank))
		return false;
	const struct tcp_header *tcp = header + ip_length;

	*seen = (struct glance){
		.tuple = {.local_port = bpf_ntohs(tcp->src_port),
			  .remote_port = bpf_ntohs(tcp->dst_port),
			  .ipv6 = ipv6},
		.seq = bpf_ntohl(tcp->seq),
		.length = sequence_length(tcp, skb->len - start - ip_length),
		.flags = tcp->flags,
	};
	if (ipv6) {
		const struct ipv6_header *ip = header;
		__u32 word = bpf_ntohl(ip->version_class_label);
		__u32 code = bank->flow_labels ? word & FLOW_LABEL_MASK : word >> 22 & 0x3f;

		__builtin_memcpy(seen->tuple.local, ip->src, sizeof(ip->src));
		__builtin_memcpy(seen->tuple.remote, ip->dst, sizeof(ip->dst));
		return ip->next_header == IPPROTO_TCP && !code;
	}
	const struct ipv4_header *ip = header;

	seen->tuple.local[0] = ip->src;
	seen->tuple.remote[0] = ip->dst;
	return ip->protocol == IPPROTO_TCP && ip->version_and_words == IPV4_WITHOUT_OPTIONS &&
	       !(ip->fragment & bpf_htons(IPV4_FRAGMENT_BITS)) && !(ip->tos & ~ECN_MASK);
}

/* Compiles `test` once for each family, so that IPv4 pays nothing for IPv6's long addresses. */
#define BY_FAMILY(test, skb, ...)                \
	((skb)->protocol == bpf_htons(ETH_P_IP)  \
		 ? test(skb, false, __VA_ARGS__) \
		 : (skb)->protocol == bpf_htons(ETH_P_IPV6) && test(skb, true, __VA_ARGS__))
