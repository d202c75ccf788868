/* Chooses each packet's selector, writes its code point, and picks the NIC. */
#pragma once

#include "nic.h"
#include "repath.h"
#include "steering.h"
#include "tcp.h"

#define NEXT_FILTER TC_ACT_UNSPEC
#define REDIRECTED 0x7065 /* in tc_index: the packet has been here, on another NIC */
/* Linux answers probes at most twice a second, so a shorter silence means nothing. */
#define PROBE_TIMEOUT SECOND

struct egress_packet {
	struct flow flow;
	struct tuple tuple;
	struct route route;
	struct hop hop;
	__u32 seq, length, flags, header_length; /* of a TCP segment */
};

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
		packet->length = sequence_length(tcp, skb->len - flow->l4_offset);
		packet->flags = tcp->flags;
		packet->header_length = header_bytes(tcp);
	}
	return true;
}

/* With nothing deemed lost, only a tail-loss probe repeats data or exceeds the window. */
INLINE bool is_loss_probe(const struct bpf_tcp_sock *tcp, const struct egress_packet *packet)
{
	if (tcp->lost_out || tcp->sacked_out || tcp->retrans_out || packet->flags & TCP_SYN)
		return false;
	return before(packet->seq, tcp->snd_nxt) || tcp->packets_out >= tcp->snd_cwnd;
}

/* Probes have no callback, so they are recognised here, in time to take the new row. */
INLINE void on_tcp_send(const struct __sk_buff *skb, struct connection *connection,
			const struct bank *bank, const struct settings *set,
			const struct bpf_tcp_sock *tcp, const struct egress_packet *packet)
{
	enum cause cause = NO_CAUSE;

	if (packet->length) {
		/* TCP has just read the clock for the packet, and reading it again is dear. */
		connection->sent_at = skb->tstamp ?: bpf_ktime_get_ns();
		if (packet->seq == tcp->snd_una && packet->seq == tcp->snd_nxt)
			connection->waiting_since = connection->sent_at;
		else if (unlikely(set->loss_probe) && !connection->consecutive_timeouts &&
			 is_loss_probe(tcp, packet))
			cause = LOSS_PROBE;
	} else if (unlikely(packet->seq == tcp->snd_una - 1 && packet->flags == TCP_ACK)) {
		__u64 now = bpf_ktime_get_ns();

		if (!connection->probed_at)
			connection->probed_at = connection->waiting_since = now;
		else if (now - connection->probed_at > PROBE_TIMEOUT)
			cause = SILENCE;
	}
	if (unlikely(cause))
		on_stall(connection, bank, cause, tcp->snd_una);
}

/* A SYN-ACK, or what a closed connection still sends. Returns the row, or -1. */
GLOBAL int row_of_minisock(const struct bank *bank, const struct egress_packet *packet)
{
	struct minisock *minisock =
		packet ? bpf_map_lookup_elem(&minisocks, ON_STACK(&packet->tuple)) : NULL;

	if (!bank || !minisock)
		return -1;
	struct path_state *path = &minisock->path;

	update_path(path, bank, &packet->tuple);
	if (minisock->handshake && packet->flags & TCP_SYN) {
		struct choices choices = choices_of(path, bank);

		/* This SYN-ACK answers no SYN, so its timer has expired. */
		if (!minisock->syn_unanswered && move(&path->end, &choices) == MOVED)
			report_move(path, &packet->tuple, TIMEOUT, path->end.previous_row);
		minisock->syn_unanswered = false;
	}
	return path->end.row;
}

/* A socket that the cgroup did not bring in gets its state at its first packet that needs it. */
INLINE struct connection *track_socket(struct bpf_sock *sk, const struct bank *bank,
				       const struct egress_packet *packet)
{
	struct path_state path = {};

	if (!init_path(&path, bank, &packet->tuple))
		return NULL;
	struct connection *connection =
		bpf_sk_storage_get(&connections, sk, NULL, BPF_SK_STORAGE_GET_F_CREATE);

	if (connection) {
		connection->path = path;
		connection->tuple = packet->tuple;
	}
	return connection;
}

/* A tunnel's packet carries the inner socket, and a datagram socket has many peers. */
INLINE bool belongs_to(const struct connection *connection, const struct egress_packet *packet)
{
	return connection->tuple.protocol == packet->tuple.protocol;
}

INLINE enum marking steer(const struct bank *bank, struct egress_packet *packet,
			  struct connection *connection, const struct socket_options *options)
{
	const struct live *now = ONLY(live);
	__u32 steering_id = options ? options->steering_id : 0;

	if (connection && !steering_id && connection->subflow)
		steering_id = SUBFLOW_STEERING_ID;
	if (connection && connection->unpinned)
		steering_id = 0;
	if (likely(!steering_id && (!now || !now->has_rules)))
		return BY_ROW;
	struct hop hop = {};
	enum marking marking = connection ? find_hop(bank->number, &packet->tuple, steering_id,
						     &connection->hop_index, &hop)
					  : find_hop(bank->number, &packet->tuple, 0, NULL, &hop);

	/* The fragments of a datagram stay together. */
	if (marking == BY_ROW || (marking == BY_SPRAY && packet->flow.fragment))
		return BY_ROW;
	packet->hop = hop;
	return marking;
}

/* Its TCP timestamp, or 0. */
GLOBAL __u32 tsval_of(struct __sk_buff *skb, const struct egress_packet *packet)
{
	if (!packet)
		return 0;
	const __be32 *stamps = timestamps(skb, tcp_offset(&packet->flow), packet->header_length);

	return stamps ? bpf_ntohl(*stamps) : 0;
}

INLINE __u32 row_of_connection(struct __sk_buff *skb, struct connection *connection,
			       const struct bank *bank, const struct egress_packet *packet,
			       const struct socket_options *options)
{
	if (unlikely(options && options->repaths != connection->repaths_asked)) {
		connection->repaths_asked = options->repaths;
		if (!packet->flow.fragment)
			connection->tuple = packet->tuple;
		repath(connection, bank, APPLICATION, false, 0);
	}
	if (unlikely(needs_first_tsval(&connection->path.end)))
		connection->path.end.first_tsval = tsval_of(skb, packet);
	if (likely(!bank->aging_count))
		return connection->path.end.row;
	__u64 sent = connection->bytes_sent;

	connection->bytes_sent += skb->len;
	return age_of(bank, sent);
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

/* Whether the selector's field is not ours to write. */
INLINE bool is_off_limits(const struct settings *set, const struct bank *bank,
			  const struct flow *flow, const struct socket_options *options)
{
	if (options && options->marks_itself)
		return true;
	return bank->flow_labels ? !flow->ipv6 : flow->tos >> 2 && !set->override_dscp;
}

/* Leaves the packet's selector in `packet->hop`. False if the fabric does not carry it. */
INLINE bool mark(struct __sk_buff *skb, const struct settings *set, const struct bank *bank,
		 struct egress_packet *packet)
{
	struct flow *flow = &packet->flow;
	const struct live *now = ONLY(live);
	struct bpf_sock *sk = skb->sk;
	struct connection *connection = NULL;
	const struct socket_options *options = NULL;
	bool tcp = flow->protocol == IPPROTO_TCP;

	if (sk && (sk = bpf_sk_fullsock(sk))) {
		connection = bpf_sk_storage_get(&connections, sk, NULL, 0);
		if (unlikely(now && now->has_options))
			options = bpf_sk_storage_get(&options_by_socket, sk, NULL, 0);
		if (unlikely(!connection) &&
		    (options || (bank->aging_count && flow->protocol == IPPROTO_UDP &&
				 in_scope(set, &packet->tuple))))
			connection = track_socket(sk, bank, packet);
		if (connection && !belongs_to(connection, packet))
			connection = NULL;
	}
	if (connection)
		update_connection(connection, bank);
	if (likely(connection && tcp))
		packet->route = connection->path.route;
	else
		find_route(bank->number, &packet->tuple, &packet->route);
	if (!packet->route.exists)
		return false;

	__u32 present = bank->flow_labels ? flow->flow_label : flow->tos >> 2;
	enum marking marking = is_off_limits(set, bank, flow, options)
				       ? BY_APPLICATION
				       : steer(bank, packet, connection, options);

	if (connection)
		connection->marking = marking;
	if (unlikely(marking == BY_APPLICATION)) {
		int selector = bank->port_count > 1 ? decode(present) : 0;

		packet->hop.selector = selector < 0 ? 0 : selector;
		return true;
	}
	const struct bpf_tcp_sock *state = sk && tcp ? bpf_tcp_sock(sk) : NULL;

	if (connection && connection->protected && state)
		on_tcp_send(skb, connection, bank, set, state, packet);
	int row = -1;

	if (marking == BY_ROW && connection)
		row = row_of_connection(skb, connection, bank, packet, options);
	else if (marking == BY_ROW && tcp && packet->length <= 1)
		row = row_of_minisock(bank, packet);
	if (row >= 0)
		packet->hop = (struct hop){row, bank->codes[row_index(row)]};
	/* Ordinary traffic keeps its field, unless that would pass for a selector. */
	if (packet->hop.code != present && (row >= 0 || marking != BY_ROW || decode(present) > 0))
		write_code(skb, flow, bank->flow_labels, packet->hop.code);
	return true;
}

SEC("tc")
int pecmp_egress(struct __sk_buff *skb)
{
	const struct settings *set = ONLY(settings);
	const struct bank *bank = active_bank();
	struct egress_packet packet = {};

	/* A restarted daemon finds its maps through this program, so it has to name them all. */
	asm volatile("" ::"r"(&stored_steerings));
	asm volatile("" ::"r"(&subflows));
	if (unlikely(skb->tc_index == REDIRECTED)) {
		skb->tc_index = 0;
		return NEXT_FILTER;
	}
	if (!set || !bank || !parse_egress(skb, &packet) || !mark(skb, set, bank, &packet))
		return NEXT_FILTER;
	if (likely(bank->port_count < 2))
		return NEXT_FILTER;
	const struct port *port =
		choose_port(bank, &packet.flow, packet.route.matrix, packet.hop.selector);

	if (!port || port->ifindex == skb->ifindex)
		return NEXT_FILTER;
	skb->tc_index = REDIRECTED;
	return redirect_to(port, packet.flow.ipv6);
}
