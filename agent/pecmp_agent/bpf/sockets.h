/* TCP's callbacks: a connection opens, or finishes a round trip. */
#pragma once

#include "balance.h"
#include "recent.h"

#define SOL_TCP 6
#define TCP_SYNCNT 7
#define DEFAULT_SYN_RETRIES 6
#define LINUX_MIN_RTO_US 200000

HELPER(__u64, get_netns_cookie, void *context);
HELPER(void *, skc_to_mptcp_sock, void *sk);

/* The daemon clears it where the kernel lacks MPTCP or BTF, and would refuse the helper. */
const volatile bool sees_mptcp SEC(".rodata.mptcp") = true;

INLINE void *mptcp_parent(struct bpf_sock *sk)
{
	return sees_mptcp ? bpf_skc_to_mptcp_sock(sk) : NULL;
}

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

/* 0 where the kernel does not tell. */
INLINE __u32 get_option(struct bpf_sock_ops *ops, int name)
{
	int value = 0;

	bpf_getsockopt(ops, SOL_TCP, name, &value, sizeof(value));
	return value;
}

/* One cgroup may span several hosts' namespaces, and those of their containers. */
INLINE bool is_ours(struct bpf_sock_ops *ops, const struct settings *set, const struct bank *bank,
		    struct tuple *tuple)
{
	tuple_of_socket(ops, tuple);
	return bpf_get_netns_cookie(ops) == set->netns_cookie && is_eligible(bank, tuple);
}

/* A rotor network's round trips are long and jump from slice to slice. */
INLINE bool wants_short_timers(const struct settings *set, const struct bank *bank)
{
	return set->min_rto_us && !bank->aging_count;
}

/* MPTCP takes three lost SYNs for a middlebox, and turns itself off on the host for an hour. */
INLINE bool wants_short_syn_timer(struct bpf_sock *sk, const struct settings *set,
				  const struct bank *bank)
{
	return wants_short_timers(set, bank) && !mptcp_parent(sk);
}

/* Never lengthens a timer, nor changes a minimum that the application has set. */
INLINE void shorten_rto(struct bpf_sock_ops *ops, const struct settings *set)
{
	__u32 min_rto = get_option(ops, TCP_BPF_RTO_MIN) ?: set->host_min_rto_us;
	bool is_default =
		min_rto == LINUX_MIN_RTO_US || min_rto - set->host_min_rto_us < set->jiffy_us;

	if (!is_default || min_rto < set->min_rto_us)
		return;
	set_option(ops, TCP_BPF_RTO_MIN, set->min_rto_us);
	if ((get_option(ops, TCP_BPF_DELACK_MAX) ?: LINUX_MIN_RTO_US) > set->ack_delay_us)
		set_option(ops, TCP_BPF_DELACK_MAX, set->ack_delay_us);
}

INLINE void on_open(struct bpf_sock_ops *ops, struct bpf_sock *sk, const struct settings *set,
		    const struct bank *bank, bool active)
{
	struct tuple tuple;

	/* A socket whose connect() failed may try again. */
	if (active && unlikely(bpf_sk_storage_get(&connections, sk, NULL, 0)))
		bpf_sk_storage_delete(&connections, sk);
	if (!is_ours(ops, set, bank, &tuple))
		return;
	if (!set->impaired)
		COUNT(opened);
	if (wants_short_timers(set, bank))
		shorten_rto(ops, set);
	/* More retries keep connect() as patient as with Linux's first timeout. */
	if (active && wants_short_syn_timer(sk, set, bank))
		set_option(ops, TCP_SYNCNT,
			   (get_option(ops, TCP_SYNCNT) ?: DEFAULT_SYN_RETRIES) +
				   set->extra_syn_retries);
	/* It stays in the map, since a Fast Open handshake goes on from here. */
	const struct minisock *minisock = active ? NULL : bpf_map_lookup_elem(&minisocks, &tuple);

	if (minisock && !minisock->handshake)
		minisock = NULL;
	if (likely(!minisock && !set->balance && !(set->mptcp && mptcp_parent(sk))))
		return;
	struct connection *connection = track_socket(sk, bank, &tuple, false);

	if (!connection)
		return;
	if (minisock) {
		connection->path = minisock->path;
		connection->path.unsent_cause = NO_CAUSE;
	}
	connection->protected = true;
	if (set->balance) /* other programs on this cgroup may have asked for callbacks too */
		bpf_sock_ops_cb_flags_set(ops, ops->bpf_sock_ops_cb_flags | BPF_SOCK_OPS_RTT_CB_FLAG);
}

INLINE void number_subflow(struct bpf_sock *sk)
{
	struct connection *connection = bpf_sk_storage_get(&connections, sk, NULL, 0);
	void *parent = mptcp_parent(sk);

	if (!connection || !parent)
		return;
	/* Starting anywhere spreads connections that have fewer subflows than there are paths. */
	__u32 first = connection->path.hash >> 8;
	__u32 *next = bpf_sk_storage_get(&subflows, parent, &first, BPF_SK_STORAGE_GET_F_CREATE);

	if (!next)
		return;
	connection->hop_index = (*next)++;
	connection->subflow = true;
	emit_event(&connection->tuple, &(struct event){.kind = SUBFLOW});
}

INLINE void on_round_trip(struct bpf_sock_ops *ops, struct bpf_sock *sk, const struct bank *bank)
{
	struct connection *connection = bpf_sk_storage_get(&connections, sk, NULL, 0);

	if (!connection || !connection->protected)
		return;
	update_connection(connection, bank);
	on_round(ops, sk, connection, bank);
}

/* TCP makes a dozen calls for each connection. */
INLINE bool is_wanted(const struct settings *set, __u32 op)
{
	return op == BPF_SOCK_OPS_TCP_CONNECT_CB || op == BPF_SOCK_OPS_PASSIVE_ESTABLISHED_CB ||
	       op == BPF_SOCK_OPS_TIMEOUT_INIT || set->balance || set->mptcp;
}

SEC("sockops")
int pecmp_sockets(struct bpf_sock_ops *ops)
{
	const struct settings *set = ONLY(settings);
	__u32 op = ops->op;

	if (!set || !is_wanted(set, op))
		return 1;
	const struct bank *bank = active_bank();
	struct bpf_sock *sk = ops->sk; /* none for a request that a listener has received */
	struct tuple tuple;

	if (!bank)
		return 1;
	if (op == BPF_SOCK_OPS_NEEDS_ECN && set->balance && is_ours(ops, set, bank, &tuple))
		ops->reply = 1;
	if (!sk)
		return 1;
	bool accepted = op == BPF_SOCK_OPS_PASSIVE_ESTABLISHED_CB;

	if (accepted || op == BPF_SOCK_OPS_TCP_CONNECT_CB)
		on_open(ops, sk, set, bank, !accepted);
	else if (op == BPF_SOCK_OPS_RTT_CB && set->balance)
		on_round_trip(ops, sk, bank);
	else if (op == BPF_SOCK_OPS_TIMEOUT_INIT && wants_short_syn_timer(sk, set, bank) &&
		 is_ours(ops, set, bank, &tuple))
		ops->reply = set->syn_timeout_jiffies;
	if (set->mptcp && (accepted || op == BPF_SOCK_OPS_ACTIVE_ESTABLISHED_CB))
		number_subflow(sk);
	return 1;
}
