/* Chooses each packet's selector, writes its code point, and picks the NIC. */
#pragma once

#include "glance.h"
#include "handshake.h"
#include "marking.h"
#include "nic.h"
#include "probes.h"
#include "transit.h"

#define SOCK_STREAM 1

/* With nothing deemed lost, only a tail-loss probe repeats data or exceeds the window. */
INLINE bool is_loss_probe(const struct bpf_tcp_sock *tcp, const struct egress_packet *packet)
{
	if (tcp->lost_out || tcp->sacked_out || tcp->retrans_out || packet->flags & TCP_SYN)
		return false;
	return before(packet->seq, tcp->snd_nxt) || tcp->packets_out >= tcp->snd_cwnd;
}

/* TCP counts a timeout just before it repeats the oldest segment. `seen` is the count so far. */
INLINE enum purpose purpose_of(const struct bpf_tcp_sock *tcp, const struct settings *set,
			       const struct egress_packet *packet, __u8 seen)
{
	if (!packet->length)
		return is_window_probe(packet, tcp->snd_una) ? WINDOW_PROBE : OTHER;
	if (packet->seq == tcp->snd_una) {
		if (unlikely(tcp->icsk_retransmits) && tcp->icsk_retransmits != seen)
			return AFTER_TIMEOUT;
		if (packet->seq == tcp->snd_nxt)
			return FIRST_IN_FLIGHT;
	}
	return unlikely(set->loss_probe) && is_loss_probe(tcp, packet) ? TAIL_PROBE : OTHER;
}

INLINE bool is_trouble(enum purpose purpose)
{
	return purpose != OTHER && purpose != FIRST_IN_FLIGHT;
}

INLINE bool is_translated(const struct bpf_sock *sk, const struct tuple *tuple)
{
	__u32 differ = (sk->src_port ^ tuple->local_port) |
		       (bpf_ntohs(sk->dst_port) ^ tuple->remote_port);

	if (!tuple->ipv6)
		return differ | (READ_ONCE(sk->src_ip4) ^ tuple->local[0]) |
		       (READ_ONCE(sk->dst_ip4) ^ tuple->remote[0]);
#pragma unroll
	for (int word = 0; word < 4; word++)
		differ |= (READ_ONCE(sk->src_ip6[word]) ^ tuple->local[word]) |
			  (READ_ONCE(sk->dst_ip6[word]) ^ tuple->remote[word]);
	return differ;
}

/* Whether a socket that has no state needs some from this packet on. */
INLINE bool calls_for_state(struct __sk_buff *skb, const struct settings *set,
			    const struct bank *bank, const struct egress_packet *packet,
			    const struct bpf_tcp_sock *tcp)
{
	const struct live *now = ONLY(live);
	bool wanted = bank->aging_count && (tcp || packet->flow.protocol == IPPROTO_UDP);

	if (tcp) {
		if (is_trouble(purpose_of(tcp, set, packet, 0)))
			return covers(skb, set, packet); /* even off limits, to tell why it stays */
		if (packet->length && bpf_skb_under_cgroup(skb, &scope_cgroup, 0))
			note_send(skb, &packet->tuple, tcp->snd_una);
		wanted |= now && now->has_rules;
	}
	return unlikely(wanted) && !packet->off_limits && covers(skb, set, packet);
}

INLINE void obey_options(const struct bank *bank, struct egress_packet *packet,
			 struct connection *connection, const struct socket_options *options)
{
	if (options->repaths == connection->repaths_asked || connection->marking != BY_ROW)
		return;
	connection->repaths_asked = options->repaths;
	if (!packet->flow.fragment)
		connection->tuple = packet->tuple;
	repath(connection, bank, APPLICATION, false, 0);
}

/* False if the packet has no socket with state. */
GLOBAL int mark_by_socket(struct __sk_buff *skb, const struct settings *set,
			  const struct bank *bank, struct egress_packet *packet)
{
	const struct live *now = ONLY(live);
	struct bpf_sock *any = skb->sk;

	if (!set || !bank || !packet || !now || !any)
		return false;
	struct bpf_sock *sk = bpf_sk_fullsock(any);

	if (is_tcp(packet) && (!sk || sk->type == SOCK_STREAM)) {
		packet->translated = is_translated(any, &packet->tuple);
		packet->orphan = !sk;
	}
	if (!sk)
		return false;
	const struct socket_options *options =
		unlikely(now->has_options) ? bpf_sk_storage_get(&options_by_socket, sk, NULL, 0) : NULL;

	packet->bound = sk->bound_dev_if;
	if (unlikely(options && options->marks_itself)) {
		int selector = decode(packet->code);

		packet->hop.selector = selector < 0 ? 0 : selector;
		packet->off_limits = packet->covered = packet->insists = true;
		packet->stamp = false;
	}
	if (unlikely(packet->translated) && !options)
		return false;
	struct connection *connection = bpf_sk_storage_get(&connections, sk, NULL, 0);
	const struct bpf_tcp_sock *tcp = is_tcp(packet) ? bpf_tcp_sock(sk) : NULL;

	if (likely(!connection)) {
		if (likely(!options && !calls_for_state(skb, set, bank, packet, tcp)) ||
		    !find_route(bank->number, &packet->tuple, &packet->route))
			return false;
		connection = track_socket(sk, bank, &packet->tuple, true);
	}
	/* A tunnel's packet carries the inner socket. */
	if (!connection || connection->tuple.protocol != packet->tuple.protocol)
		return false;
	packet->covered |= options || !tcp;
	if (!begin_marking(skb, set, bank, packet, connection, options ? options->steering_id : 0))
		return true;
	if (tcp) {
		enum purpose purpose = purpose_of(tcp, set, packet, connection->retransmits);

		if (purpose == AFTER_TIMEOUT || !tcp->icsk_retransmits)
			connection->retransmits = tcp->icsk_retransmits;
		on_tcp_send(connection, bank, packet, purpose, tcp->snd_una, time_of(skb));
	}
	if (unlikely(options))
		obey_options(bank, packet, connection, options);
	finish_marking(skb, bank, packet, connection);
	__u32 state = sk->state;

	if (unlikely(state == BPF_TCP_FIN_WAIT1 || state == BPF_TCP_FIN_WAIT2 ||
		     state == BPF_TCP_CLOSING))
		outlive_socket(connection);
	return true;
}

GLOBAL int mark_without_state(struct __sk_buff *skb, const struct settings *set,
			      const struct bank *bank, struct egress_packet *packet)
{
	const struct live *now = ONLY(live);

	if (!set || !bank || !packet || !now)
		return 0;
	/* Most packets go as they are, and then it does not matter where to. */
	if (likely(!packet->code && !now->has_rules && bank->port_count < 2 &&
		   all_start_unmarked(bank)) ||
	    !find_route(bank->number, &packet->tuple, &packet->route))
		return 0;
	/* TIME_WAIT sends from the kernel's own socket, which is in the root cgroup. */
	packet->covered |= covers(skb, set, packet) || (packet->orphan && noted_send(&packet->tuple) &&
							in_scope(set, &packet->tuple));
	if (!packet->off_limits && steer(bank, packet, 0, NULL) == BY_ROW &&
	    (is_tcp(packet) || bank->path_health) && packet->covered)
		set_row(packet, bank, first_row(bank, &packet->tuple));
	return 0;
}

/* A value that would pass for a selector is replaced, whoever has set it. */
INLINE void judge_field(const struct settings *set, const struct bank *bank,
			struct egress_packet *packet)
{
	const struct flow *flow = &packet->flow;
	__u32 code = packet->code = bank->flow_labels ? flow->flow_label : flow->tos >> 2;

	if (bank->flow_labels) {
		packet->off_limits = !flow->ipv6;
		packet->stamp = code && decode(code) > 0;
	} else if (unlikely(code)) {
		__u64 overridden = set->overridden_dscp & ~set->reserved_dscp;

		packet->stamp = set->selector_dscp >> code & 1 || decode(code) > 0;
		packet->off_limits = !packet->stamp && !(overridden >> code & 1);
	}
}

INLINE void mark(struct __sk_buff *skb, const struct settings *set, const struct bank *bank,
		 struct egress_packet *packet)
{
	packet->forwarded = skb->ingress_ifindex;
	packet->orphan = is_tcp(packet) && !packet->forwarded;
	judge_field(set, bank, packet);
	if (!packet->forwarded && mark_by_socket(skb, set, bank, packet))
		return;
	if (is_tcp(packet) && (packet->forwarded || packet->translated) &&
	    mark_in_transit(skb, set, bank, packet))
		return;
	mark_without_state(skb, set, bank, packet);
	if (packet->orphan && !packet->off_limits && !packet->insists)
		mark_by_minisock(skb, bank, packet);
}

INLINE void avoid_bad_lanes(const struct bank *bank, struct egress_packet *packet)
{
	__u32 row = detour(bank, &packet->tuple, packet->hop.selector, packet->overruled);

	if (unlikely(row != packet->hop.selector)) {
		set_row(packet, bank, row);
		packet->insists = true;
	}
}

/* Whether the packet is a socket's that has no state, needs none, and leaves it as it is. */
INLINE bool leaves_untouched(struct __sk_buff *skb, const bool ipv6, const struct settings *set,
			     const struct bank *bank)
{
	const struct live *now = ONLY(live);
	struct bpf_sock *sk = skb->sk;
	struct glance seen;

	if (unlikely(!sk || !now || now->has_rules || bank->port_count > 1 || bank->aging_count ||
		     skb->ingress_ifindex || !glance_at(skb, ETH_HLEN, ipv6, bank, &seen) ||
		     is_translated(sk, &seen.tuple)))
		return false;
	const struct bpf_tcp_sock *tcp = bpf_tcp_sock(sk);
	struct egress_packet packet = {.seq = seen.seq, .length = seen.length, .flags = seen.flags};

	if (unlikely(!tcp || is_trouble(purpose_of(tcp, set, &packet, 0)) ||
		     bpf_sk_storage_get(&connections, sk, NULL, 0) ||
		     (now->has_options && bpf_sk_storage_get(&options_by_socket, sk, NULL, 0))))
		return false;
	if (seen.length) /* no row depends on the note here, so any cgroup will do */
		note_send(skb, &seen.tuple, tcp->snd_una);
	return true;
}

SEC("tc")
int pecmp_egress(struct __sk_buff *skb)
{
	const struct settings *set = ONLY(settings);
	const struct bank *bank = active_bank();

	if (unlikely(skb->tc_index == REDIRECTED)) {
		skb->tc_index = 0;
		return NEXT_FILTER;
	}
	if (!set || !bank || likely(BY_FAMILY(leaves_untouched, skb, set, bank)))
		return NEXT_FILTER;
	struct egress_packet packet = {};

	if (!parse_egress(skb, &packet))
		return NEXT_FILTER;
	if (likely(!IS_OWN_PRIORITY(skb->priority))) {
		mark(skb, set, bank, &packet);
		if (bank->path_health && packet.may_detour)
			avoid_bad_lanes(bank, &packet);
	} else if (skb->priority == TEST_PRIORITY) {
		write_code(skb, &packet.flow, bank->flow_labels, bank->codes[1]);
	} else if (!mark_probe(skb, bank, &packet)) {
		return TC_ACT_SHOT;
	}
	if (!packet.route.exists)
		return NEXT_FILTER;
	if (packet.stamp && packet.hop.code != packet.code)
		write_code(skb, &packet.flow, bank->flow_labels, packet.hop.code);
	if (likely(bank->port_count < 2) || !packet.covered || packet.bound)
		return NEXT_FILTER;
	return pick_nic(skb, bank, &packet);
}
