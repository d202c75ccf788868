/* Sees each segment just before its socket does, and never drops one. */
#pragma once

#include "repath.h"
#include "tcp.h"

#define DELIVER 1
#define COARSE_TICK_BITS 24 /* 17 ms: our own clock, for a connection without timestamps */
#define IN_FLIGHT_SLACK (SECOND / 1000)

struct ingress_packet {
	struct segment segment;
	__u32 code;
	__u32 flags;
};

/* The packet starts at its IP header here. Segments behind IPv6 extension headers are skipped. */
INLINE bool parse_ingress(const struct __sk_buff *skb, bool flow_labels,
			  struct ingress_packet *packet, struct tuple *tuple)
{
	__u32 offset;

	*tuple = (struct tuple){.protocol = IPPROTO_TCP};
	if (skb->protocol == bpf_htons(ETH_P_IP)) {
		const struct ipv4_header *ip = frame_at(skb, 0, sizeof(*ip));

		if (!ip || ip->protocol != IPPROTO_TCP)
			return false;
		offset = (ip->version_and_words & 0xf) * 4;
		packet->code = flow_labels ? 0 : ip->tos >> 2;
		tuple->local[0] = ip->dst;
		tuple->remote[0] = ip->src;
	} else {
		const struct ipv6_header *ip = frame_at(skb, 0, sizeof(*ip));

		if (!ip || ip->next_header != IPPROTO_TCP)
			return false;
		__u32 word = bpf_ntohl(ip->version_class_label);

		offset = sizeof(*ip);
		packet->code = flow_labels ? word & FLOW_LABEL_MASK : word >> 22 & 0x3f;
		__builtin_memcpy(tuple->local, ip->dst, sizeof(ip->dst));
		__builtin_memcpy(tuple->remote, ip->src, sizeof(ip->src));
		tuple->ipv6 = true;
	}
	const struct tcp_header *tcp = frame_at(skb, offset, sizeof(*tcp));

	if (!tcp || tcp->flags & TCP_RST)
		return false;
	tuple->local_port = bpf_ntohs(tcp->dst_port);
	tuple->remote_port = bpf_ntohs(tcp->src_port);
	packet->flags = tcp->flags;
	packet->segment.ack = bpf_ntohl(tcp->ack);
	packet->segment.seq = bpf_ntohl(tcp->seq);
	packet->segment.length = sequence_length(tcp, skb->len - offset);
	const __be32 *stamps = timestamps(skb, offset, header_bytes(tcp));

	packet->segment.tsval =
		stamps ? bpf_ntohl(stamps[0]) : bpf_ktime_get_ns() >> COARSE_TICK_BITS;
	packet->segment.tsecr = stamps ? bpf_ntohl(stamps[1]) : 0;
	return true;
}

/* One cgroup may span several hosts' namespaces, and this hook cannot ask which it is in. */
INLINE bool is_for_this_host(const struct bank *bank, const struct tuple *tuple)
{
	const __be32 *a = tuple->local, *b = bank->ipv6;

	if (!tuple->ipv6)
		return a[0] == bank->ipv4;
	return !((a[0] ^ b[0]) | (a[1] ^ b[1]) | (a[2] ^ b[2]) | (a[3] ^ b[3]));
}

INLINE enum cause cause_of(enum reaction reaction)
{
	return reaction == FOLLOWED ? PEER : reaction == RETURNED ? RETURN : DUPLICATE;
}

INLINE struct minisock *begin_handshake(const struct bank *bank, const struct tuple *key, __u32 seq)
{
	const struct settings *set = ONLY(settings);
	struct minisock minisock = {.syn_seq = seq, .handshake = true};

	if (!set || !in_scope(set, key) || !init_path(&minisock.path, bank, key) ||
	    bpf_map_update_elem(&minisocks, key, &minisock, BPF_ANY))
		return NULL;
	return bpf_map_lookup_elem(&minisocks, key);
}

GLOBAL int on_syn(const struct bank *bank, const struct tuple *tuple, struct ingress_packet *packet)
{
	if (!bank || !tuple || !packet || !is_for_this_host(bank, tuple))
		return 0;
	const struct tuple *key = ON_STACK(tuple);
	struct minisock *minisock = bpf_map_lookup_elem(&minisocks, key);
	struct segment *segment = &packet->segment;
	bool again = minisock && minisock->handshake && minisock->syn_seq == segment->seq;

	if (!again)
		minisock = begin_handshake(bank, key, segment->seq) ?: minisock;
	if (!minisock || !minisock->handshake)
		return 0;
	struct path_state *path = &minisock->path;

	update_path(path, bank, tuple);
	struct choices choices = choices_of(path, bank);
	struct window window = {.rcv_nxt = segment->seq + again};
	__u8 old_row = path->end.row;

	segment->length = 1;
	segment->row = row_of_code(bank, packet->code);
	minisock->syn_unanswered = true;
	enum reaction reaction = follow_or_move(&path->end, &choices, &window, segment);

	if (reaction != STAYED)
		report_move(path, tuple, cause_of(reaction), old_row);
	return 0;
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
	connection->consecutive_timeouts = 0;
}

COLD void react(struct connection *connection, const struct bank *bank,
		const struct window *window, const struct segment *segment)
{
	struct path_state *path = &connection->path;
	struct choices choices = choices_of(path, bank);

	if (connection->marking != BY_ROW) {
		if (is_soft(connection) && segment->length &&
		    classify(&path->end, window, segment) == DATA_REPEATED)
			unpin(connection, DUPLICATE);
		return;
	}
	bpf_spin_lock(&connection->lock);
	__u8 old_row = path->end.row;
	enum reaction reaction = on_segment(&path->end, &choices, window, segment);

	bpf_spin_unlock(&connection->lock);
	if (reaction == STAYED)
		return;
	connection->moved_at = bpf_ktime_get_ns();
	pause_balancing(connection, connection->moved_at);
	report_move(path, &connection->tuple, cause_of(reaction), old_row);
}

INLINE void on_ingress(struct connection *connection, const struct bank *bank,
		       const struct window *window, struct ingress_packet *packet)
{
	struct end *end = &connection->path.end;
	struct segment *segment = &packet->segment;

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
	react(connection, bank, window, segment);
}

SEC("cgroup_skb/ingress")
int pecmp_ingress(struct __sk_buff *skb)
{
	const struct bank *bank = active_bank();
	struct bpf_sock *sk = skb->sk;
	struct ingress_packet packet = {};
	struct tuple tuple;

	if (!bank || !sk || !(sk = bpf_sk_fullsock(sk)) ||
	    !parse_ingress(skb, bank->flow_labels, &packet, &tuple))
		return DELIVER;
	__u32 state = sk->state;

	if (unlikely(state == BPF_TCP_LISTEN)) {
		if ((packet.flags & (TCP_SYN | TCP_ACK)) == TCP_SYN)
			on_syn(bank, &tuple, &packet);
		return DELIVER;
	}
	struct connection *connection = bpf_sk_storage_get(&connections, sk, NULL, 0);
	const struct bpf_tcp_sock *tcp = bpf_tcp_sock(sk);

	if (!connection || !connection->protected || !tcp)
		return DELIVER;
	struct window window = {tcp->snd_una, tcp->snd_nxt, tcp->rcv_nxt};

	if (state == BPF_TCP_SYN_SENT)
		window.rcv_nxt = packet.segment.seq;
	if (!(packet.flags & TCP_ACK))
		packet.segment.ack = window.snd_una;
	/* This matters only for old data. The kernel keeps the round trip in eighths of a µs. */
	if (unlikely(before(packet.segment.seq, window.rcv_nxt)))
		packet.segment.predates_move = bpf_ktime_get_ns() - connection->moved_at <
					       tcp->srtt_us * (2 * 1000ull / 8) + IN_FLIGHT_SLACK;
	note_progress(connection, &window, &packet);
	on_ingress(connection, bank, &window, &packet);
	return DELIVER;
}
