/* Sees each segment just before its socket does, and never drops one. */
#pragma once

#include "repath.h"
#include "segment.h"

#define DELIVER 1
#define COARSE_TICK_BITS 24 /* 17 ms: our own clock, for a connection without timestamps */
#define CROSSING_SLACK (SECOND / 1000)

struct arrival {
	struct segment segment;
	__u32 code;
	__u32 flags;
};

/* The packet starts at its IP header here. Segments behind IPv6 extension headers are skipped. */
INLINE bool read_arrival(const struct __sk_buff *skb, bool labels, struct arrival *arrival,
			 struct tuple *tuple)
{
	__u32 offset;

	*tuple = (struct tuple){.protocol = IPPROTO_TCP};
	if (skb->protocol == bpf_htons(ETH_P_IP)) {
		const struct ipv4_header *ip = frame_at(skb, 0, sizeof(*ip));

		if (!ip || ip->protocol != IPPROTO_TCP)
			return false;
		offset = (ip->version_and_words & 0xf) * 4;
		arrival->code = labels ? 0 : ip->tos >> 2;
		tuple->local[0] = ip->dst;
		tuple->remote[0] = ip->src;
	} else {
		const struct ipv6_header *ip = frame_at(skb, 0, sizeof(*ip));

		if (!ip || ip->next_header != IPPROTO_TCP)
			return false;
		__u32 word = bpf_ntohl(ip->version_class_label);

		offset = sizeof(*ip);
		arrival->code = labels ? word & FLOW_LABEL_MASK : word >> 22 & 0x3f;
		__builtin_memcpy(tuple->local, ip->dst, sizeof(ip->dst));
		__builtin_memcpy(tuple->remote, ip->src, sizeof(ip->src));
		tuple->ipv6 = true;
	}
	const struct tcp_header *tcp = frame_at(skb, offset, sizeof(*tcp));

	if (!tcp || tcp->flags & TCP_RST)
		return false;
	tuple->local_port = bpf_ntohs(tcp->dst_port);
	tuple->remote_port = bpf_ntohs(tcp->src_port);
	arrival->flags = tcp->flags;
	arrival->segment.ack = bpf_ntohl(tcp->ack);
	arrival->segment.seq = bpf_ntohl(tcp->seq);
	arrival->segment.length = sequence_length(tcp, skb->len - offset);
	const __be32 *stamps = timestamps(skb, offset, header_bytes(tcp));

	arrival->segment.stamp =
		stamps ? bpf_ntohl(stamps[0]) : bpf_ktime_get_ns() >> COARSE_TICK_BITS;
	arrival->segment.echo = stamps ? bpf_ntohl(stamps[1]) : 0;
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

INLINE struct stray *begin_handshake(const struct bank *bank, const struct tuple *key, __u32 seq)
{
	const struct settings *set = ONLY(settings);
	struct stray stray = {.syn_seq = seq, .handshake = true};

	if (!set || !in_scope(set, key) || !begin_course(&stray.course, bank, key) ||
	    bpf_map_update_elem(&strays, key, &stray, BPF_ANY))
		return NULL;
	return bpf_map_lookup_elem(&strays, key);
}

GLOBAL int on_syn(const struct bank *bank, const struct tuple *tuple, struct arrival *arrival)
{
	if (!bank || !tuple || !arrival || !is_for_this_host(bank, tuple))
		return 0;
	const struct tuple *key = ON_STACK(tuple);
	struct stray *stray = bpf_map_lookup_elem(&strays, key);
	struct segment *segment = &arrival->segment;
	bool again = stray && stray->handshake && stray->syn_seq == segment->seq;

	if (!again)
		stray = begin_handshake(bank, key, segment->seq) ?: stray;
	if (!stray || !stray->handshake)
		return 0;
	struct course *course = &stray->course;

	update_course(course, bank, tuple);
	struct choices choices = choices_of(course, bank);
	struct window window = {.rcv_nxt = segment->seq + again};
	__u8 old_row = course->end.row;

	segment->length = 1;
	segment->row = row_of_code(bank, arrival->code);
	stray->answer_due = true;
	enum reaction reaction = hear(&course->end, &choices, &window, segment);

	if (reaction != STAYED)
		report_move(course, tuple, cause_of(reaction), old_row);
	return 0;
}

INLINE void note_progress(struct connection *connection, const struct window *window,
			  const struct arrival *arrival)
{
	bool advances = before(window->snd_una, arrival->segment.ack);

	if (!advances && likely(!connection->probed_at))
		return;
	if (unlikely(connection->stalled_by))
		report_recovery(connection);
	connection->waiting_since = connection->sent_at;
	connection->probed_at = 0;
	connection->strikes = 0;
}

COLD void react(struct connection *connection, const struct bank *bank,
		const struct window *window, const struct segment *segment)
{
	struct course *course = &connection->course;
	struct choices choices = choices_of(course, bank);

	if (connection->marking != BY_ROW) {
		if (is_soft(connection) && segment->length &&
		    classify(&course->end, window, segment) == COPY_REPEATED)
			release(connection, DUPLICATE);
		return;
	}
	bpf_spin_lock(&connection->lock);
	__u8 old_row = course->end.row;
	enum reaction reaction = on_segment(&course->end, &choices, window, segment);

	bpf_spin_unlock(&connection->lock);
	if (reaction == STAYED)
		return;
	connection->moved_at = bpf_ktime_get_ns();
	pause_balancing(connection, connection->moved_at);
	report_move(course, &connection->tuple, cause_of(reaction), old_row);
}

INLINE void on_arrival(struct connection *connection, const struct bank *bank,
		       const struct window *window, struct arrival *arrival)
{
	struct end *end = &connection->course.end;
	struct segment *segment = &arrival->segment;

	update_connection(connection, bank);
	if (unlikely(arrival->code != connection->peer_code)) {
		connection->peer_code = arrival->code;
		connection->peer_code_row = row_of_code(bank, arrival->code);
	}
	segment->row = connection->peer_code_row;
	if (likely(is_routine(end, window, segment))) {
		end->heard = segment->stamp;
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
	struct arrival arrival = {};
	struct tuple tuple;

	if (!bank || !sk || !(sk = bpf_sk_fullsock(sk)) ||
	    !read_arrival(skb, bank->labels, &arrival, &tuple))
		return DELIVER;
	__u32 state = sk->state;

	if (unlikely(state == BPF_TCP_LISTEN)) {
		if ((arrival.flags & (TCP_SYN | TCP_ACK)) == TCP_SYN)
			on_syn(bank, &tuple, &arrival);
		return DELIVER;
	}
	struct connection *connection = bpf_sk_storage_get(&connections, sk, NULL, 0);
	const struct bpf_tcp_sock *tcp = bpf_tcp_sock(sk);

	if (!connection || !connection->watched || !tcp)
		return DELIVER;
	struct window window = {tcp->snd_una, tcp->snd_nxt, tcp->rcv_nxt};

	if (state == BPF_TCP_SYN_SENT)
		window.rcv_nxt = arrival.segment.seq;
	if (!(arrival.flags & TCP_ACK))
		arrival.segment.ack = window.snd_una;
	/* This matters only for old data. The kernel keeps the round trip in eighths of a µs. */
	if (unlikely(before(arrival.segment.seq, window.rcv_nxt)))
		arrival.segment.crossed = bpf_ktime_get_ns() - connection->moved_at <
					  tcp->srtt_us * (2 * 1000ull / 8) + CROSSING_SLACK;
	note_progress(connection, &window, &arrival);
	on_arrival(connection, bank, &window, &arrival);
	return DELIVER;
}
