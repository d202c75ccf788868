/* TCP's callbacks: a connection opens, times out, finishes a round trip or closes. */
#pragma once

#include "balance.h"

#define SOL_TCP 6
#define TCP_SYNCNT 7
#define DEFAULT_SYN_RETRIES 6

HELPER(__u64, get_netns_cookie, void *context);
HELPER(void *, skc_to_mptcp_sock, void *sk);

/* A dual-stack socket that talks IPv4 has mapped addresses, and counts as IPv4. */
INLINE void tuple_of_socket(const struct bpf_sock_ops *ops, struct tuple *tuple)
{
	*tuple = (struct tuple){
		.local_port = ops->local_port,
		.remote_port = bpf_ntohl(ops->remote_port),
		.protocol = IPPROTO_TCP,
	};
	if (ops->family == AF_INET6) {
#pragma unroll
		for (int word = 0; word < 4; word++) {
			tuple->local[word] = READ_ONCE(ops->local_ip6[word]);
			tuple->remote[word] = READ_ONCE(ops->remote_ip6[word]);
		}
		tuple->ipv6 = tuple->remote[0] || tuple->remote[1] ||
			      tuple->remote[2] != bpf_htonl(0xffff);
	}
	if (!tuple->ipv6) {
		__builtin_memset(tuple, 0, offsetof(struct tuple, local_port));
		tuple->local[0] = READ_ONCE(ops->local_ip4);
		tuple->remote[0] = READ_ONCE(ops->remote_ip4);
	}
}

INLINE void set_option(struct bpf_sock_ops *ops, int name, int value)
{
	bpf_setsockopt(ops, SOL_TCP, name, &value, sizeof(value));
}

/* A rotor network's round trips are long and jump from slice to slice. */
INLINE bool wants_short_timers(const struct bank *bank)
{
	return !bank->aging_count;
}

INLINE void shorten_timers(struct bpf_sock_ops *ops, const struct settings *set, bool active)
{
	int retries = 0;

	set_option(ops, TCP_BPF_RTO_MIN, set->min_rto_us);
	set_option(ops, TCP_BPF_DELACK_MAX, set->ack_delay_us);
	if (!active)
		return;
	/* The first SYN timeout is shorter too; more retries keep connect() as patient. */
	bpf_getsockopt(ops, SOL_TCP, TCP_SYNCNT, &retries, sizeof(retries));
	set_option(ops, TCP_SYNCNT, (retries ?: DEFAULT_SYN_RETRIES) + set->extra_syn_retries);
}

INLINE void on_open(struct bpf_sock_ops *ops, struct bpf_sock *sk, const struct settings *set,
		    const struct bank *bank, bool active)
{
	struct path_state path = {};
	struct tuple tuple;

	tuple_of_socket(ops, &tuple);
	const struct minisock *minisock = active ? NULL : bpf_map_lookup_elem(&minisocks, &tuple);

	if (active) /* a socket whose connect() failed may try again */
		bpf_sk_storage_delete(&connections, sk);
	if (minisock && minisock->handshake) {
		path = minisock->path;
		bpf_map_delete_elem(&minisocks, &tuple);
	} else if (!in_scope(set, &tuple) || !init_path(&path, bank, &tuple)) {
		return;
	}
	struct connection *connection =
		bpf_sk_storage_get(&connections, sk, NULL, BPF_SK_STORAGE_GET_F_CREATE);

	if (!connection)
		return;
	connection->path = path;
	connection->tuple = tuple;
	connection->waiting_since = bpf_ktime_get_ns();
	connection->protected = true;
	COUNT(opened);
	/* Other programs on this cgroup may have asked for callbacks too. */
	bpf_sock_ops_cb_flags_set(ops, ops->bpf_sock_ops_cb_flags | BPF_SOCK_OPS_RTO_CB_FLAG |
					       BPF_SOCK_OPS_STATE_CB_FLAG |
					       (set->balance ? BPF_SOCK_OPS_RTT_CB_FLAG : 0));
	if (wants_short_timers(bank))
		shorten_timers(ops, set, active);
}

/* What TIME_WAIT sends has no socket of ours, yet must avoid the dead path too. */
INLINE void on_close(struct connection *connection)
{
	connection->protected = false;
	COUNT(closed);
	if (connection->path.end.row)
		bpf_map_update_elem(&minisocks, &connection->tuple,
				    &(struct minisock){.path = connection->path}, BPF_ANY);
}

INLINE bool is_known_handshake(const struct bpf_sock_ops *ops)
{
	struct tuple tuple;

	tuple_of_socket(ops, &tuple);
	return bpf_map_lookup_elem(&minisocks, &tuple);
}

INLINE void on_callback(struct bpf_sock_ops *ops, struct bpf_sock *sk, __u32 op,
			const struct settings *set, const struct bank *bank)
{
	struct connection *connection = bpf_sk_storage_get(&connections, sk, NULL, 0);

	if (!connection || !connection->protected)
		return;
	update_connection(connection, bank);
	switch (op) {
	case BPF_SOCK_OPS_TIMEOUT_INIT:
		if (wants_short_timers(bank))
			ops->reply = set->syn_timeout_jiffies;
		break;
	case BPF_SOCK_OPS_NEEDS_ECN:
		if (set->balance)
			ops->reply = 1;
		break;
	case BPF_SOCK_OPS_RTO_CB: /* comes before the retransmission */
		connection->timeouts++;
		COUNT(timeouts);
		if (!ops->args[2]) /* or else TCP is giving up */
			on_stall(connection, bank, TIMEOUT, ops->snd_una);
		break;
	case BPF_SOCK_OPS_RTT_CB:
		if (set->balance)
			on_round(ops, sk, connection, bank);
		break;
	case BPF_SOCK_OPS_STATE_CB:
		on_close(connection);
	}
}

SEC("sockops")
int pecmp_sockets(struct bpf_sock_ops *ops)
{
	__u32 op = ops->op;

	if (op == BPF_SOCK_OPS_RWND_INIT || op == BPF_SOCK_OPS_ACTIVE_ESTABLISHED_CB ||
	    (op == BPF_SOCK_OPS_STATE_CB && ops->args[1] != BPF_TCP_CLOSE))
		return 1;
	const struct settings *set = ONLY(settings);
	const struct bank *bank = active_bank();
	struct bpf_sock *sk = ops->sk;

	if (!set || !bank)
		return 1;
	if (!sk) {
		if (op == BPF_SOCK_OPS_NEEDS_ECN && set->balance && is_known_handshake(ops))
			ops->reply = 1;
	} else if (op != BPF_SOCK_OPS_TCP_CONNECT_CB && op != BPF_SOCK_OPS_PASSIVE_ESTABLISHED_CB) {
		on_callback(ops, sk, op, set, bank);
	} else if (bpf_get_netns_cookie(ops) == set->netns_cookie) {
		on_open(ops, sk, set, bank, op == BPF_SOCK_OPS_TCP_CONNECT_CB);
	}
	return 1;
}

/* Numbers the subflows of an MPTCP connection. It runs after pecmp_sockets, if at all. */
SEC("sockops")
int pecmp_subflows(struct bpf_sock_ops *ops)
{
	struct bpf_sock *sk = ops->sk;
	__u32 op = ops->op;

	/* By this map the next daemon knows whose program this is. */
	asm volatile("" ::"r"(&settings));
	if (!sk || (op != BPF_SOCK_OPS_ACTIVE_ESTABLISHED_CB &&
		    op != BPF_SOCK_OPS_PASSIVE_ESTABLISHED_CB))
		return 1;
	struct connection *connection = bpf_sk_storage_get(&connections, sk, NULL, 0);
	void *parent = bpf_skc_to_mptcp_sock(sk);

	if (!connection || !parent)
		return 1;
	/* Starting anywhere spreads connections that have fewer subflows than there are paths. */
	__u32 first = connection->path.hash >> 8;
	__u32 *next = bpf_sk_storage_get(&subflows, parent, &first, BPF_SK_STORAGE_GET_F_CREATE);

	if (!next)
		return 1;
	connection->hop_index = (*next)++;
	connection->subflow = true;
	emit_event(&connection->tuple, &(struct event){.kind = SUBFLOW});
	return 1;
}
