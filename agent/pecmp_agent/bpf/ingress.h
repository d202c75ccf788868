/* Sees each segment just before its socket does, and never drops one. */
#pragma once

#include "glance.h"
#include "handshake.h"

#define DELIVER 1
#define COARSE_TICK_BITS 24 /* 17 ms: our own clock, for a connection without timestamps */
#define IN_FLIGHT_SLACK (SECOND / 1000)

struct ingress_packet {
	struct segment segment;
	__u32 code;
	__u16 flags, header_length;
};

/* The IP header is at `start`. Segments behind IPv6 extension headers are skipped. */
INLINE bool parse_ingress(const struct __sk_buff *skb, const __u32 start, bool flow_labels,
			  struct ingress_packet *packet, struct tuple *tuple)
{
	__u32 offset, length;

	*tuple = (struct tuple){.protocol = IPPROTO_TCP};
	if (skb->protocol == bpf_htons(ETH_P_IP)) {
		const struct ipv4_header *ip = frame_at(skb, start, sizeof(*ip));

		if (!ip || ip->protocol != IPPROTO_TCP ||
		    (start && ip->fragment & bpf_htons(IPV4_FRAGMENT_BITS)))
			return false;
		offset = start + (ip->version_and_words & 0xf) * 4;
		/* A frame may be padded. A burst above 64 KiB gives no length. */
		length = start && ip->length ? start + bpf_ntohs(ip->length) : skb->len;
		packet->code = flow_labels ? 0 : ip->tos >> 2;
		tuple->local[0] = ip->dst;
		tuple->remote[0] = ip->src;
	} else {
		const struct ipv6_header *ip = frame_at(skb, start, sizeof(*ip));

		if (skb->protocol != bpf_htons(ETH_P_IPV6) || !ip || ip->next_header != IPPROTO_TCP)
			return false;
		__u32 word = bpf_ntohl(ip->version_class_label);

		offset = start + sizeof(*ip);
		length = skb->len;
		packet->code = flow_labels ? word & FLOW_LABEL_MASK : word >> 22 & 0x3f;
		__builtin_memcpy(tuple->local, ip->dst, sizeof(ip->dst));
		__builtin_memcpy(tuple->remote, ip->src, sizeof(ip->src));
		tuple->ipv6 = true;
	}
	const struct tcp_header *tcp = frame_at(skb, offset, sizeof(*tcp));

	if (!tcp)
		return false;
	tuple->local_port = bpf_ntohs(tcp->dst_port);
	tuple->remote_port = bpf_ntohs(tcp->src_port);
	packet->flags = tcp->flags;
	packet->header_length = header_bytes(tcp);
	packet->segment.ack = bpf_ntohl(tcp->ack);
	packet->segment.seq = bpf_ntohl(tcp->seq);
	packet->segment.length = sequence_length(tcp, length - offset);
	const __be32 *stamps = timestamps(skb, offset, header_bytes(tcp));

	packet->segment.tsval =
		stamps ? bpf_ntohl(stamps[0]) : bpf_ktime_get_ns() >> COARSE_TICK_BITS;
	packet->segment.tsecr = stamps ? bpf_ntohl(stamps[1]) : 0;
	return true;
}

INLINE void note_progress(struct connection *connection, const struct window *window,
			  const struct ingress_packet *packet)
{
	bool advances = before(window->snd_una, packet->segment.ack);

	if (!advances && likely(!connection->probed_at))
		return;
	if (unlikely(connection->stalled_by))
		report_recovery(connection);
	connection->waiting_since = connection->sent_at;
	connection->probed_at = 0;
	connection->consecutive_timeouts = connection->retransmits = 0;
}

COLD void react(struct connection *connection, const struct bank *bank,
		const struct window *window, const struct segment *segment)
{
	struct path_state *path = &connection->path;
	struct lock *lock = lock_of(path);
	struct choices choices = choices_of(path, bank);

	if (!lock)
		return;
	if (connection->marking != BY_ROW) {
		if (is_soft(connection) && segment->length &&
		    classify(&path->end, window, segment) == DATA_REPEATED)
			unpin(connection, DUPLICATE);
		return;
	}
	bpf_spin_lock(&lock->lock);
	__u8 old_row = path->end.row;
	enum reaction reaction = on_segment(&path->end, &choices, window, segment);

	bpf_spin_unlock(&lock->lock);
	if (reaction == STAYED)
		return;
	connection->moved_at = bpf_ktime_get_ns();
	pause_balancing(connection, connection->moved_at);
	note_move(path, cause_of(reaction), old_row);
}

INLINE bool is_duplicate(__u32 seq, __u32 length, __u32 rcv_nxt)
{
	return length && !before(rcv_nxt, seq + length);
}

/* Keeps the policy from following a detour, unless the same data comes a third time. */
GLOBAL int heed_health(struct path_state *path, const struct tuple *tuple, const struct bank *bank,
		       struct segment *segment, __u32 rcv_nxt)
{
	if (!path || !tuple || !bank || !segment || !bank->path_health)
		return 0;
	bool duplicate = is_duplicate(segment->seq, segment->length, rcv_nxt);

	if (duplicate && segment->seq == path->end.duplicate_seq)
		overrule(path, tuple);
	else if (misleads(tuple, duplicate ? NO_ROW : path->end.row, segment->row, path->overruled))
		segment->row = path->end.peer_row;
	return 0;
}

INLINE void on_ingress(struct connection *connection, const struct bank *bank,
		       const struct window *window, struct ingress_packet *packet)
{
	struct end *end = &connection->path.end;
	struct segment *segment = &packet->segment;

	note_progress(connection, window, packet);
	update_connection(connection, bank);
	if (unlikely(packet->code != connection->peer_code)) {
		connection->peer_code = packet->code;
		connection->peer_code_row = row_of_code(bank, packet->code);
	}
	segment->row = connection->peer_code_row;
	if (likely(is_uneventful(end, window, segment))) {
		end->peer_tsval = segment->tsval;
		return;
	}
	/* A window or keepalive probe on a new row says what a retransmission says. */
	if (segment->seq == window->rcv_nxt - 1 && !segment->length)
		segment->length = segment->row != end->peer_row && segment->row != NO_ROW;
	heed_health(&connection->path, &connection->tuple, bank, segment, window->rcv_nxt);
	react(connection, bank, window, segment);
}

GLOBAL int is_detour(const struct bank *bank, const struct tuple *tuple, __u32 code)
{
	return bank && tuple && bank->path_health &&
	       misleads(tuple, first_row(bank, tuple), row_of_code(bank, code), 0);
}

/* Whether a connection without state would do more than stay on its first row. */
INLINE bool needs_state(const struct bank *bank, const struct tuple *tuple,
			const struct ingress_packet *packet, __u32 rcv_nxt)
{
	const struct segment *segment = &packet->segment;

	if (!segment->length && segment->seq != rcv_nxt - 1)
		return false;
	return (is_duplicate(segment->seq, segment->length, rcv_nxt) ||
		(is_other_row(bank, tuple, packet->code) && !is_detour(bank, tuple, packet->code))) &&
	       is_eligible(bank, tuple);
}

/* Whether the segment is for a socket that has no state, and gives it no cause to have any. */
INLINE bool arrives_as_expected(struct __sk_buff *skb, const bool ipv6, const struct bank *bank,
				struct bpf_sock *sk)
{
	struct glance seen;

	if (unlikely(!glance_at(skb, 0, ipv6, bank, &seen) || !(seen.flags & TCP_ACK) ||
		     bpf_sk_storage_get(&connections, sk, NULL, 0)))
		return false;
	if (!seen.length || sk->state == BPF_TCP_SYN_SENT)
		return true;
	const struct bpf_tcp_sock *tcp = bpf_tcp_sock(sk);

	return !tcp || !is_duplicate(seen.seq, seen.length, tcp->rcv_nxt);
}

SEC("cgroup_skb/ingress")
int pecmp_ingress(struct __sk_buff *skb)
{
	const struct bank *bank = active_bank();
	struct bpf_sock *sk = skb->sk;

	if (!bank || !sk || likely(BY_FAMILY(arrives_as_expected, skb, bank, sk)))
		return DELIVER;
	struct ingress_packet packet = {};
	struct tuple tuple;

	if (!(sk = bpf_sk_fullsock(sk)) ||
	    !parse_ingress(skb, 0, bank->flow_labels, &packet, &tuple) || packet.flags & TCP_RST)
		return DELIVER;
	__u32 state = sk->state;

	/* With Fast Open, a full socket exists before the handshake is over. */
	if (unlikely((packet.flags & (TCP_SYN | TCP_ACK)) == TCP_SYN) &&
	    (state == BPF_TCP_LISTEN || state == BPF_TCP_SYN_RECV))
		on_syn(bank, &tuple, &packet.segment, packet.code);
	if (state == BPF_TCP_LISTEN)
		return DELIVER;
	struct connection *connection = bpf_sk_storage_get(&connections, sk, NULL, 0);
	const struct bpf_tcp_sock *tcp = bpf_tcp_sock(sk);

	if (!tcp)
		return DELIVER;
	struct window window = {tcp->snd_una, tcp->snd_nxt, tcp->rcv_nxt};

	if (state == BPF_TCP_SYN_SENT)
		window.rcv_nxt = packet.segment.seq;
	if (likely(!connection)) {
		if (likely(!needs_state(bank, &tuple, &packet, window.rcv_nxt)) ||
		    !(connection = track_socket(sk, bank, &tuple, window.snd_una != window.snd_nxt)))
			return DELIVER;
		connection->protected = true;
	}
	if (!connection->protected)
		return DELIVER;
	if (!(packet.flags & TCP_ACK))
		packet.segment.ack = window.snd_una;
	/* This matters only for old data. The kernel keeps the round trip in eighths of a µs. */
	if (unlikely(before(packet.segment.seq, window.rcv_nxt)))
		packet.segment.predates_move = bpf_ktime_get_ns() - connection->moved_at <
					       tcp->srtt_us * (2 * 1000ull / 8) + IN_FLIGHT_SLACK;
	on_ingress(connection, bank, &window, &packet);
	return DELIVER;
}
