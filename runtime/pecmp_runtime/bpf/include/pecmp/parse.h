/* Reads the headers of an Ethernet frame in a tc program, and rewrites the IP header's fields. */
#pragma once

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>

#include <pecmp/helpers.h>

#define MAX_EXTENSION_HEADERS 8
#define IPV4_DONT_FRAGMENT 0x4000
#define IPV4_FRAGMENT_BITS 0x3fff /* more fragments, and the offset */
#define FLOW_LABEL_MASK 0xfffff
#define ECN_MASK 3
#define ECN_CE 3

/* In a frame these lie on two-byte boundaries, which the kernel's NET_IP_ALIGN accounts for. */
struct ipv4_header {
	__u8 version_and_words;
	__u8 tos;
	__be16 length;
	__be16 id;
	__be16 fragment;
	__u8 ttl;
	__u8 protocol;
	__u16 checksum;
	__be32 src;
	__be32 dst;
};

struct ipv6_header {
	__be32 version_class_label;
	__be16 payload_length;
	__u8 next_header;
	__u8 hop_limit;
	__be32 src[4];
	__be32 dst[4];
};

/* pecmp.packet.Packet, and where its parts lie in the frame. */
struct flow {
	__be32 src[4]; /* an IPv4 address is the first word, and the rest is zero */
	__be32 dst[4];
	__u16 src_port; /* zero in a fragment and in protocols without ports */
	__u16 dst_port;
	__u32 flow_label;
	__u32 length;    /* of the IP packet, with its header */
	__u16 l4_offset; /* from the start of the frame */
	__u8 protocol;
	__u8 tos; /* DSCP and ECN */
	__u8 ttl;
	bool ipv6;
	bool fragment;
	bool dont_fragment; /* always, in IPv6 */
};

enum parse_result { PARSE_OK, PARSE_NOT_IP, PARSE_MALFORMED };

/* The frame's bytes [offset, offset + size), or NULL if they are not in its linear part. */
INLINE void *frame_at(const struct __sk_buff *skb, __u32 offset, __u32 size)
{
	void *start = (void *)(long)READ_ONCE(skb->data) + offset;

	return start + size <= (void *)(long)READ_ONCE(skb->data_end) ? start : NULL;
}

/* The same, pulling them in if need be. Earlier pointers into the frame become invalid. */
INLINE void *frame_pull(struct __sk_buff *skb, __u32 offset, __u32 size)
{
	void *start = frame_at(skb, offset, size);

	if (likely(start))
		return start;
	bpf_skb_pull_data(skb, offset + size);
	return frame_at(skb, offset, size);
}

INLINE bool is_extension_header(__u8 protocol)
{
	return protocol == IPPROTO_HOPOPTS || protocol == IPPROTO_ROUTING ||
	       protocol == IPPROTO_DSTOPTS || protocol == IPPROTO_FRAGMENT;
}

/*
 * Steps over one extension header. Nothing after a fragment header counts, since later fragments
 * lack it. A header that is cut short stays in `protocol`.
 */
GLOBAL int skip_extension_header(struct __sk_buff *skb, struct flow *flow)
{
	struct {
		__u8 next_header, length;
	} header;

	if (!flow || flow->fragment || !is_extension_header(flow->protocol) ||
	    bpf_skb_load_bytes(skb, flow->l4_offset, &header, sizeof(header)))
		return false;
	bool fragment = flow->protocol == IPPROTO_FRAGMENT;
	__u32 end = flow->l4_offset + (fragment ? 8 : 8 + 8 * header.length);

	if (end > ETH_HLEN + flow->length)
		return false;
	flow->fragment = fragment;
	flow->protocol = header.next_header;
	flow->l4_offset = end;
	return true;
}

/* `usual` is where the ports lie if the IP header has no options or extensions. */
INLINE void parse_ports(struct __sk_buff *skb, struct flow *flow, const __u32 usual)
{
	__u8 protocol = flow->protocol;
	__be16 copy[2], *ports = frame_at(skb, usual, sizeof(copy));

	if (protocol != IPPROTO_TCP && protocol != IPPROTO_UDP && protocol != IPPROTO_SCTP)
		return;
	if (flow->fragment || flow->l4_offset + sizeof(copy) > ETH_HLEN + flow->length)
		return;
	if (likely(ports && flow->l4_offset == usual)) {
		flow->src_port = bpf_ntohs(ports[0]);
		flow->dst_port = bpf_ntohs(ports[1]);
	} else if (!bpf_skb_load_bytes(skb, flow->l4_offset, copy, sizeof(copy))) {
		flow->src_port = bpf_ntohs(READ_ONCE(copy[0]));
		flow->dst_port = bpf_ntohs(READ_ONCE(copy[1]));
	}
}

INLINE enum parse_result parse_ipv4(struct __sk_buff *skb, struct flow *flow)
{
	const struct ipv4_header *ip = frame_pull(skb, ETH_HLEN, sizeof(*ip));

	if (!ip || ip->version_and_words >> 4 != 4)
		return PARSE_MALFORMED;
	__u32 header_length = (ip->version_and_words & 0xf) * 4;

	flow->length = bpf_ntohs(ip->length);
	if (header_length < sizeof(*ip) || flow->length < header_length ||
	    ETH_HLEN + flow->length > skb->len)
		return PARSE_MALFORMED;
	flow->src[0] = ip->src;
	flow->dst[0] = ip->dst;
	flow->l4_offset = ETH_HLEN + header_length;
	flow->protocol = ip->protocol;
	flow->tos = ip->tos;
	flow->ttl = ip->ttl;
	flow->fragment = ip->fragment & bpf_htons(IPV4_FRAGMENT_BITS);
	flow->dont_fragment = ip->fragment & bpf_htons(IPV4_DONT_FRAGMENT);
	parse_ports(skb, flow, ETH_HLEN + sizeof(*ip));
	return PARSE_OK;
}

INLINE enum parse_result parse_ipv6(struct __sk_buff *skb, struct flow *flow)
{
	const struct ipv6_header *ip = frame_pull(skb, ETH_HLEN, sizeof(*ip));

	if (!ip)
		return PARSE_MALFORMED;
	__u32 first_word = bpf_ntohl(ip->version_class_label);

	flow->length = sizeof(*ip) + bpf_ntohs(ip->payload_length);
	if (first_word >> 28 != 6 || ETH_HLEN + flow->length > skb->len)
		return PARSE_MALFORMED;
	__builtin_memcpy(flow->src, ip->src, sizeof(ip->src));
	__builtin_memcpy(flow->dst, ip->dst, sizeof(ip->dst));
	flow->flow_label = first_word & FLOW_LABEL_MASK;
	flow->l4_offset = ETH_HLEN + sizeof(*ip);
	flow->protocol = ip->next_header;
	flow->tos = first_word >> 20;
	flow->ttl = ip->hop_limit;
	flow->ipv6 = flow->dont_fragment = true;
	if (unlikely(is_extension_header(flow->protocol)))
		for (int seen = 0; seen < MAX_EXTENSION_HEADERS; seen++)
			if (!skip_extension_header(skb, flow))
				break;
	parse_ports(skb, flow, ETH_HLEN + sizeof(*ip));
	return PARSE_OK;
}

/* After PARSE_OK the fixed IP header is in the frame's linear part. */
INLINE enum parse_result parse_frame(struct __sk_buff *skb, struct flow *flow)
{
	*flow = (struct flow){};
	if (skb->protocol == bpf_htons(ETH_P_IP))
		return parse_ipv4(skb, flow);
	if (skb->protocol == bpf_htons(ETH_P_IPV6))
		return parse_ipv6(skb, flow);
	return PARSE_NOT_IP;
}

INLINE __u16 fold_checksum(__u32 sum)
{
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

/* Accounts for a change to one of the header's 16-bit words (RFC 1624, equation 3). */
INLINE void ipv4_amend_checksum(struct ipv4_header *ip, __be16 before, __be16 after)
{
	ip->checksum = ~fold_checksum((__u16)~ip->checksum + (__u16)~before + after);
}

INLINE void ipv4_set_tos(struct ipv4_header *ip, __u8 tos)
{
	ipv4_amend_checksum(ip, bpf_htons(ip->tos), bpf_htons(tos));
	ip->tos = tos;
}

INLINE void ipv6_set_class(struct ipv6_header *ip, __u8 tos)
{
	ip->version_class_label &= bpf_htonl(~(0xffu << 20));
	ip->version_class_label |= bpf_htonl((__u32)tos << 20);
}
