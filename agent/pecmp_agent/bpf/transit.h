/*
 * Connections that reach the NIC without their socket, or after NAT: those of containers, virtual
 * machines and service addresses. They are known by the addresses on the wire, and TCP's state is
 * read off their segments in both directions. From there on they are treated like any other.
 */
#pragma once

#include "ingress.h"
#include "marking.h"
#include "probes.h"

/* TCP repeats data at once if an ACK shows a loss. After a longer silence, a timer has done it. */
#define QUIET (5 * SECOND / 1000)
#define HEADER_WITH_TIMESTAMPS 32 /* a longer one has SACK blocks */
#define SHORTEST_HEADERS (ETH_HLEN + sizeof(struct ipv4_header) + sizeof(struct tcp_header))
#define LONGEST_HEADERS (ETH_HLEN + sizeof(struct ipv6_header) + HEADER_WITH_TIMESTAMPS + 4)

static const struct transit blank_transit;

/* `key` is on the stack. */
COLD struct transit *new_transit(const struct bank *bank, const struct tuple *key)
{
	bpf_map_update_elem(&transits, key, &blank_transit, BPF_ANY);
	struct transit *transit = bpf_map_lookup_elem(&transits, key);

	if (transit) {
		init_connection(&transit->connection, bank, key, bpf_ktime_get_ns());
		transit->connection.protected = true;
	}
	return transit;
}

/* Whether a SYN that leaves belongs to another connection than the one that is remembered. */
INLINE bool is_reopened(const struct transit *transit, const struct egress_packet *packet)
{
	if (!(packet->flags & TCP_SYN))
		return false;
	return transit->has_sent ? packet->seq != transit->window.snd_una : !(packet->flags & TCP_ACK);
}

/* Also notes what the segment tells of its sender. */
INLINE enum purpose read_segment(struct transit *transit, const struct egress_packet *packet,
				 __u64 now)
{
	struct window *window = &transit->window;
	__u32 seq = packet->seq, end = seq + packet->length;
	enum purpose purpose = OTHER;

	if (packet->flags & (TCP_FIN | TCP_RST))
		transit->closing = true;
	if (packet->flags & TCP_RST)
		return OTHER;
	if (!transit->has_sent) {
		window->snd_nxt = seq;
		if (!transit->has_ack)
			window->snd_una = seq;
		transit->has_sent = true;
	}
	if (packet->flags & TCP_ACK)
		window->rcv_nxt = packet->ack;
	if (is_window_probe(packet, window->snd_una))
		return WINDOW_PROBE;
	if (!packet->length)
		return OTHER;
	if (!before(seq, window->snd_nxt)) {
		purpose = before(window->snd_una, window->snd_nxt) ? OTHER : FIRST_IN_FLIGHT;
	} else if (!before(window->snd_una, seq) && now - transit->heard_at > QUIET) {
		purpose = AFTER_TIMEOUT;
		transit->heard_at = now; /* a burst that was cut up on its way here counts once */
	}
	if (before(window->snd_nxt, end))
		window->snd_nxt = end;
	return purpose;
}

/* False if the connection is not protected. */
GLOBAL int mark_in_transit(struct __sk_buff *skb, const struct settings *set,
			   const struct bank *bank, struct egress_packet *packet)
{
	if (!set || !bank || !packet)
		return false;
	const struct tuple *key = ON_STACK(&packet->tuple);
	struct transit *transit = bpf_map_lookup_elem(&transits, key);

	if (unlikely(!transit || is_reopened(transit, packet))) {
		if (packet->flags & TCP_RST || !is_eligible(bank, key) || !covers(skb, set, packet))
			return false;
		transit = new_transit(bank, key);
	}
	if (!transit || !begin_marking(skb, set, bank, packet, &transit->connection, 0))
		return false;
	__u64 now = bpf_ktime_get_ns();
	enum purpose purpose = read_segment(transit, packet, now);
	__u32 *used = ONLY(transits_used);

	if (used && !*used)
		*used = true;
	on_tcp_send(&transit->connection, bank, packet, purpose, transit->window.snd_una, now);
	finish_marking(skb, bank, packet, &transit->connection);
	return true;
}

GLOBAL int on_arrival(struct transit *transit, const struct bank *bank,
		      struct ingress_packet *packet)
{
	if (!transit || !bank || !packet)
		return 0;
	struct segment *segment = &packet->segment;
	struct window window = transit->window;
	__u64 now = bpf_ktime_get_ns();

	if (!(packet->flags & TCP_ACK)) {
		segment->ack = window.snd_una;
	} else if (!transit->has_sent) {
		window.snd_una = window.snd_nxt = segment->ack;
	} else if (packet->flags & TCP_SYN && !transit->has_ack) {
		window.rcv_nxt = segment->seq;
	}
	bool advances = before(window.snd_una, segment->ack);

	if (advances || !segment->length || packet->flags & TCP_SYN ||
	    packet->header_length > HEADER_WITH_TIMESTAMPS)
		transit->heard_at = now;
	segment->predates_move = now - transit->connection.moved_at < QUIET;
	on_ingress(&transit->connection, bank, &window, packet);
	if (packet->flags & TCP_ACK && (advances || !transit->has_ack)) {
		transit->window.snd_una = segment->ack;
		transit->has_ack = true;
	}
	return 0;
}

/* On a host that has never sent for such a connection, only a selector can begin one. */
INLINE bool concerns_no_transit(struct __sk_buff *skb, const bool ipv6, const struct bank *bank)
{
	const __u32 *used = ONLY(transits_used);
	struct glance unused;

	return used && !*used && glance_at(skb, ETH_HLEN, ipv6, bank, &unused);
}

SEC("tc")
int pecmp_transit(struct __sk_buff *skb)
{
	const struct bank *bank = active_bank();

	if (!bank || likely(BY_FAMILY(concerns_no_transit, skb, bank)))
		return NEXT_FILTER;
	struct ingress_packet packet = {};
	struct tuple tuple;

	/* Some drivers leave all but the Ethernet header in a page. */
	if (unlikely(!frame_at(skb, 0, SHORTEST_HEADERS)))
		bpf_skb_pull_data(skb, skb->len < LONGEST_HEADERS ? skb->len : LONGEST_HEADERS);
	if (!parse_ingress(skb, ETH_HLEN, bank->flow_labels, &packet, &tuple))
		return bank->path_health ? receive_probe(skb, bank) : NEXT_FILTER;
	const __u32 *used = ONLY(transits_used);
	bool may_be_known = (used && *used) || is_other_row(bank, &tuple, packet.code);
	struct transit *transit = may_be_known ? bpf_map_lookup_elem(&transits, &tuple) : NULL;
	__u32 seq = packet.segment.seq;

	if (packet.flags & TCP_RST) {
		if (transit)
			transit->closing = true;
		return NEXT_FILTER;
	}
	/* A SYN that does not repeat the last one opens another connection. */
	if (transit && (packet.flags & (TCP_SYN | TCP_ACK)) == TCP_SYN &&
	    (transit->has_ack || transit->window.rcv_nxt - seq > 0xffff)) {
		bpf_map_delete_elem(&transits, &tuple);
		transit = NULL;
	}
	/* Whose it is shows only when it answers, and by then it must have followed its peer. */
	if (!transit && needs_state(bank, &tuple, &packet, seq) && (transit = new_transit(bank, &tuple)))
		transit->window.rcv_nxt = seq;
	if (transit && transit->connection.protected)
		on_arrival(transit, bank, &packet);
	return NEXT_FILTER;
}
