/* A packet that leaves: what it holds, and what is decided for it. */
#pragma once

#include "table.h"
#include "tcp.h"

#define NEXT_FILTER TC_ACT_UNSPEC
#define REDIRECTED 0x7065 /* in tc_index: the packet has had its turn, on its way in or on another NIC */

HELPER(long, skb_under_cgroup, void *skb, void *map, __u32 index);

struct egress_packet {
	struct flow flow;
	struct tuple tuple;
	__u32 seq, ack, length; /* of a TCP segment */
	__u8 flags, header_length;
	bool forwarded;
	bool translated; /* by NAT, so that its socket has other addresses or ports */
	bool orphan;     /* TCP's own, but from no full socket */
	bool bound;      /* its socket demands this NIC */
	bool off_limits; /* the selector's field is not ours to write */
	__u32 code;      /* what that field holds */

	struct route route;
	struct hop hop;
	bool stamp;   /* write `hop.code` */
	bool covered; /* we may pick its NIC */
	bool insists; /* even while no daemon runs */
	bool may_detour; /* it is on a row, and not pinned or marked by its program */
	__u8 overruled;  /* as in its connection's path_state */
};

INLINE bool is_tcp(const struct egress_packet *packet)
{
	return packet->header_length;
}

/* Whether it is in scope. What is forwarded belongs to no cgroup, nor does a SYN cookie. */
INLINE bool covers(struct __sk_buff *skb, const struct settings *set,
		   const struct egress_packet *packet)
{
	return (packet->forwarded || bpf_skb_under_cgroup(skb, &scope_cgroup, 0)) &&
	       in_scope(set, &packet->tuple);
}

INLINE void set_row(struct egress_packet *packet, const struct bank *bank, __u32 row)
{
	packet->hop = (struct hop){row, bank->codes[row_index(row)]};
	packet->stamp = packet->covered = packet->may_detour = true;
}

/* In a range that the verifier accepts. */
INLINE __u32 tcp_offset(const struct flow *flow)
{
	return flow->l4_offset & 0x7fff;
}

GLOBAL int parse_egress(struct __sk_buff *skb, struct egress_packet *packet)
{
	if (!packet || parse_frame(skb, &packet->flow) != PARSE_OK)
		return false;
	const struct flow *flow = &packet->flow;
	struct tuple *tuple = &packet->tuple;

	__builtin_memcpy(tuple->local, flow->src, sizeof(flow->src));
	__builtin_memcpy(tuple->remote, flow->dst, sizeof(flow->dst));
	tuple->local_port = flow->src_port;
	tuple->remote_port = flow->dst_port;
	tuple->protocol = flow->protocol;
	tuple->ipv6 = flow->ipv6;
	/* TCP builds its header in the linear part. */
	const struct tcp_header *tcp = frame_at(skb, tcp_offset(flow), sizeof(*tcp));

	if (tcp && flow->protocol == IPPROTO_TCP && !flow->fragment) {
		packet->seq = bpf_ntohl(tcp->seq);
		packet->ack = bpf_ntohl(tcp->ack);
		packet->length = sequence_length(tcp, skb->len - flow->l4_offset);
		packet->flags = tcp->flags;
		packet->header_length = header_bytes(tcp);
	}
	return true;
}

/* Its TCP timestamp, or 0. */
GLOBAL __u32 tsval_of(struct __sk_buff *skb, const struct egress_packet *packet)
{
	if (!packet)
		return 0;
	const __be32 *stamps = timestamps(skb, tcp_offset(&packet->flow), packet->header_length);

	return stamps ? bpf_ntohl(*stamps) : 0;
}

/* By helpers, since a program that can write directly has every TCP packet checked for sharing. */
GLOBAL int write_code(struct __sk_buff *skb, struct flow *flow, __u32 flow_labels, __u32 code)
{
	const __be32 *first = frame_at(skb, ETH_HLEN, sizeof(*first));

	if (!flow || !first)
		return 0;
	__u32 shift = flow_labels ? 0 : flow->ipv6 ? 22 : 18;
	__u32 mask = flow_labels ? FLOW_LABEL_MASK : 0x3f;
	__be32 old = *first, new = (old & bpf_htonl(~(mask << shift))) | bpf_htonl(code << shift);

	if (bpf_skb_store_bytes(skb, ETH_HLEN, &new, sizeof(new), 0))
		return 0;
	if (!flow->ipv6)
		bpf_l3_csum_replace(skb, ETH_HLEN + offsetof(struct ipv4_header, checksum), old,
				    new, sizeof(new));
	if (flow_labels)
		flow->flow_label = code;
	return 0;
}
