/*
 * The little that is remembered of a socket without state, and how it gets some.
 *
 * Each connection has one slot in an array, which another may take from it. That needs no lock and
 * no allocation, and losing a slot costs only precision.
 */
#pragma once

#include "table.h"

/*
 * The low half picks the slot. Linux gives successive connections to a peer neighbouring ports, and
 * so they get neighbouring slots, which are likely to be in the CPU's caches.
 */
INLINE __u32 owner_of(const struct tuple *tuple)
{
	__u32 peer = avalanche(tuple->remote[0] ^ tuple->remote[3] ^ tuple->remote[1]);

	return peer + (tuple->local_port << 16) + tuple->local_port + tuple->remote_port;
}

#define SLOT_OF(map, owner) bpf_map_lookup_elem(&map, &(__u32){(owner) % RECENT_SLOTS})

/* TCP has just read the clock for the packet, and reading it again is dear. */
INLINE __u64 time_of(const struct __sk_buff *skb)
{
	return skb->tstamp ?: bpf_ktime_get_ns();
}

/* So that a stall is timed from its start, although it is noticed only at a timeout. */
INLINE void note_send(struct __sk_buff *skb, const struct tuple *tuple, __u32 snd_una)
{
	__u32 owner = owner_of(tuple);
	struct recent_send *slot = SLOT_OF(recent_sends, owner);

	if (slot && (slot->owner != owner || slot->snd_una != snd_una))
		*slot = (struct recent_send){owner, snd_una, time_of(skb)};
}

/* When the socket began to wait for an ACK, or 0 if that is not known. */
INLINE __u64 noted_send(const struct tuple *tuple)
{
	__u32 owner = owner_of(tuple);
	const struct recent_send *slot = SLOT_OF(recent_sends, owner);

	return slot && slot->owner == owner ? slot->time : 0;
}

/* Whether it repeats the connection's last SYN-ACK. */
INLINE bool note_syn_ack(const struct tuple *tuple, __u32 ack)
{
	__u32 owner = owner_of(tuple);
	struct recent_syn_ack *slot = SLOT_OF(recent_syn_acks, owner);

	if (!slot)
		return false;
	bool repeated = slot->owner == owner && slot->ack == ack;

	*slot = (struct recent_syn_ack){owner, ack};
	return repeated;
}

/* The answer to a Fast Open SYN may or may not cover its data. */
INLINE bool was_answered(const struct tuple *tuple, const struct segment *syn)
{
	__u32 owner = owner_of(tuple);
	const struct recent_syn_ack *slot = SLOT_OF(recent_syn_acks, owner);

	return slot && slot->owner == owner && slot->ack - syn->seq - 1 <= 0xffff;
}

COLD struct connection *track_socket(struct bpf_sock *sk, const struct bank *bank,
				     const struct tuple *tuple, bool waiting)
{
	struct connection *connection =
		bpf_sk_storage_get(&connections, sk, NULL, BPF_SK_STORAGE_GET_F_CREATE);

	if (connection && !connection->tuple.protocol)
		init_connection(connection, bank, tuple,
				(waiting ? noted_send(tuple) : 0) ?: bpf_ktime_get_ns());
	return connection;
}
