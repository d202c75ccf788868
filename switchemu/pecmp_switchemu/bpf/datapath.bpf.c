/*
 * A switch, as a tc ingress program on each of its ports. It follows the steps of
 * reference/pipeline.py, and punts to that whatever needs an ICMP error or fragmenting.
 */
#include <linux/if_packet.h>

#include "lookup.h"

#define NEXT_FILTER TC_ACT_UNSPEC /* what is for the switch itself must still meet a firewall */
#define UDP_HEADER 8
#define TCP_HEADER 20
#define TCP_DATA_OFFSET 12

/* What a frame becomes once GSO has split it. */
struct on_the_wire {
	__u32 packets;
	__u32 size;    /* of all their frames */
	__u32 longest; /* IP packet */
};

GLOBAL __u32 sum_of_options(struct __sk_buff *skb, __u32 end)
{
	__u16 words[20] = {};
	__u32 start = ETH_HLEN + sizeof(struct ipv4_header), sum = 0;

	if (!load_some_bytes(skb, start, words, end - start, sizeof(words)))
		return 0;
	for (int word = 0; word < 20; word++)
		sum += words[word];
	return sum;
}

INLINE bool ipv4_checksum_holds(struct __sk_buff *skb, const struct flow *flow)
{
	bool has_options = flow->l4_offset > ETH_HLEN + sizeof(struct ipv4_header);
	__u64 sum = unlikely(has_options) ? sum_of_options(skb, flow->l4_offset) : 0;
	const __u32 *words = frame_at(skb, ETH_HLEN, sizeof(struct ipv4_header));

	if (!words)
		return false;
	sum += (__u64)words[0] + words[1] + words[2] + words[3] + words[4];
	return fold_checksum((sum & 0xffff) + (sum >> 16)) == 0xffff;
}

/* Not multicast, link-local, loopback or unspecified. */
INLINE bool is_routable(const __be32 *address, bool ipv6)
{
	__u32 top = bpf_ntohl(address[0]) >> 16;

	if (!ipv6)
		return top >> 8 != 0 && top >> 8 != 127 && top != 0xa9fe && top >> 8 < 224;
	if (!address[0])
		return address[1] || address[2] || bpf_ntohl(address[3]) > 1;
	return top >> 8 != 0xff && (top & 0xffc0) != 0xfe80;
}

INLINE bool is_local(const struct bank *bank, const struct flow *flow)
{
	if (!flow->ipv6)
		return flow->dst[0] == bank->ipv4;
	return !((flow->dst[0] ^ bank->ipv6[0]) | (flow->dst[1] ^ bank->ipv6[1]) |
		 (flow->dst[2] ^ bank->ipv6[2]) | (flow->dst[3] ^ bank->ipv6[3]));
}

INLINE __u32 transport_header_size(struct __sk_buff *skb, const struct flow *flow)
{
	__u8 data_offset = 0;

	if (flow->protocol != IPPROTO_TCP)
		return UDP_HEADER;
	bpf_skb_load_bytes(skb, flow->l4_offset + TCP_DATA_OFFSET, &data_offset, 1);
	__u32 size = (data_offset >> 4) * 4;

	return size < TCP_HEADER ? TCP_HEADER : size;
}

INLINE struct on_the_wire measure(struct __sk_buff *skb, const struct flow *flow)
{
	__u32 size = ETH_HLEN + flow->length, segment = skb->gso_size;
	struct on_the_wire whole = { 1, size, flow->length };

	if (!segment)
		return whole;
	__u32 start = flow->l4_offset + transport_header_size(skb, flow);

	if (size <= start + segment)
		return whole;
	__u32 packets = (size - start + segment - 1) / segment;

	return (struct on_the_wire){ packets, size + (packets - 1) * start,
				     start - ETH_HLEN + segment };
}

/* QueueModel.enqueue: whether these bytes found the queue above its threshold. */
INLINE bool enqueue(struct queue *queue, __u32 size)
{
	__u64 now = bpf_ktime_get_ns(), busy_until = READ_ONCE(queue->busy_until);
	__u64 owed = busy_until > now ? busy_until - now : 0;
	__u64 total = owed + size * queue->picoseconds_per_byte / 1000;

	if (total > queue->full)
		total = queue->full;
	/* Atomic, so that what other CPUs add meanwhile is kept. */
	if (!owed)
		__sync_val_compare_and_swap(&queue->busy_until, busy_until, now);
	__sync_fetch_and_add(&queue->busy_until, total - owed);
	return owed > queue->mark_above;
}

INLINE bool rewrite(struct __sk_buff *skb, const struct flow *flow, const struct bank *bank,
		    const struct port *port, bool mark)
{
	struct ethhdr *ethernet = frame_at(skb, 0, ETH_HLEN + sizeof(struct ipv4_header));

	if (!ethernet)
		return false;
	if (flow->ipv6) {
		struct ipv6_header *ip = (void *)(ethernet + 1);

		ip->hop_limit--;
		if (mark)
			ipv6_set_class(ip, flow->tos | ECN_CE);
	} else {
		struct ipv4_header *ip = (void *)(ethernet + 1);

		ipv4_amend_checksum(ip, bpf_htons(0x0100), 0); /* the TTL is its word's high byte */
		ip->ttl--;
		if (mark)
			ipv4_set_tos(ip, flow->tos | ECN_CE);
	}
	for (int half = 0; half < ETH_ALEN / 2; half++) {
		((__u16 *)ethernet->h_dest)[half] = ((const __u16 *)port->peer_mac)[half];
		((__u16 *)ethernet->h_source)[half] = ((const __u16 *)bank->source_mac)[half];
	}
	return true;
}

INLINE int drop(__u64 *counter)
{
	*counter += 1;
	return TC_ACT_SHOT;
}

/* The daemon's packet socket gets a frame of this type, and the kernel's IP stack ignores it. */
INLINE int punt(struct __sk_buff *skb, struct counters *count)
{
	count->punts++;
	bpf_skb_change_type(skb, PACKET_OTHERHOST);
	return TC_ACT_OK;
}

/* Its own function, so that the verifier walks it once and not for each way to parse a frame. */
GLOBAL int forward(struct __sk_buff *skb, const struct flow *flow)
{
	__u32 zero = 0, selector;
	struct state *now = bpf_map_lookup_elem(&state, &zero);
	struct counters *count = bpf_map_lookup_elem(&counters, &zero);

	if (!flow || !now || !count)
		return TC_ACT_SHOT;
	const struct bank *bank = select_bank(now, flow, &selector);

	if (!bank || is_local(bank, flow))
		return NEXT_FILTER;
	__u32 matrix = find_matrix(bank, flow);

	if (unlikely(flow->ttl <= 1 || !matrix))
		return punt(skb, count);
	__u64 index = (__u32)choose_port(bank, matrix, selector, flow);

	OPAQUE(index);
	if (unlikely(index >= MAX_PORTS))
		return drop(&count->no_live_port);
	struct port *port = &now->ports[index];
	struct on_the_wire wire = measure(skb, flow);

	if (unlikely(wire.longest > port->mtu))
		return punt(skb, count);
	__u8 ecn = flow->tos & ECN_MASK;
	bool congested = port->queue.picoseconds_per_byte && enqueue(&port->queue, wire.size);
	bool mark = congested && ecn && ecn != ECN_CE;

	if (!rewrite(skb, flow, bank, port, mark))
		return drop(&count->malformed);
	count->rows[selector < COUNTED_ROWS ? selector : COUNTED_ROWS] += wire.packets;
	count->ports[index].packets += wire.packets;
	count->ports[index].bytes += wire.size;
	if (mark)
		count->ports[index].marks += wire.packets;
	return bpf_redirect(port->ifindex, 0);
}

/* A host may answer to the address that a frame came from, as an agent under a bridge does. */
GLOBAL int is_to_source_mac(struct __sk_buff *skb, const struct flow *flow)
{
	__u32 zero = 0, selector, differ = 0;
	struct state *now = bpf_map_lookup_elem(&state, &zero);
	const struct bank *bank = flow && now ? select_bank(now, flow, &selector) : NULL;
	const __u16 *destination = frame_at(skb, 0, ETH_ALEN);

	if (!bank || !destination)
		return false;
	for (int half = 0; half < ETH_ALEN / 2; half++)
		differ |= destination[half] ^ ((const __u16 *)bank->source_mac)[half];
	return !differ;
}

SEC("tc")
int pecmp_switch(struct __sk_buff *skb)
{
	__u32 zero = 0;
	struct counters *count = bpf_map_lookup_elem(&counters, &zero);
	struct flow flow;
	enum parse_result parsed = parse_frame(skb, &flow);

	if (!count || parsed == PARSE_NOT_IP)
		return NEXT_FILTER;
	if (unlikely(skb->pkt_type == PACKET_OTHERHOST) && parsed == PARSE_OK &&
	    is_to_source_mac(skb, &flow))
		bpf_skb_change_type(skb, PACKET_HOST);
	if (unlikely(skb->pkt_type == PACKET_OTHERHOST || skb->vlan_present))
		return drop(&count->not_for_us);
	if (unlikely(skb->pkt_type != PACKET_HOST))
		return NEXT_FILTER;
	if (unlikely(parsed != PARSE_OK || (!flow.ipv6 && !ipv4_checksum_holds(skb, &flow))))
		return drop(&count->malformed);
	if (unlikely(!is_routable(flow.src, flow.ipv6) || !is_routable(flow.dst, flow.ipv6)))
		return NEXT_FILTER;
	return forward(skb, &flow);
}
