/*
 * Path health on the packet path: tells the daemon which peers are being sent to, and keeps their
 * packets off the lanes that it has found bad. health.py mirrors this file and probes.h.
 *
 * A detour is no re-path. It changes no connection's row, so it needs no state and no socket, and
 * every flow is back on its own lane when that is good again.
 */
#pragma once

#include "table.h"

#define MAX_PEERS 4096
#define LEASE (2 * SECOND) /* findings lapse so long after the daemon's last round of probes */
/* So many timeouts in a row show that the probes miss something. */
#define OVERRULING_TIMEOUTS 2

HELPER(__u64, ktime_get_coarse_ns, void);

struct peer_key {
	__be32 address[4];
	__u32 ipv6;
};

struct peer {
	/* The daemon's finding, as sets of rows */
	__u64 avoided;
	__u64 shunned; /* avoided now or lately, and so perhaps by the peer too */
	__u64 silent, lossy; /* the verdicts, for `pecmp flows` */
	__u8 finding; /* changes with `avoided`, and is 0 only at first */

	/* Its traffic. A busy peer is named once, and each round then tells that it is still busy. */
	bool named; /* in `active_peers` */
	bool busy;  /* sent to again since then, or since its last round */
	__u64 sent_at;
};

/* No daemon inherits these, so none leaves a lane out for the next. */
MAP(peers, HASH, struct peer_key, struct peer, MAX_PEERS, BPF_F_NO_PREALLOC);
MAP(last_round, ARRAY, __u32, __u64, 1, 0);

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 16);
} active_peers SEC(".maps");

INLINE struct peer_key peer_of(const struct tuple *tuple)
{
	struct peer_key key = {.ipv6 = tuple->ipv6};

	__builtin_memcpy(key.address, tuple->remote, sizeof(key.address));
	return key;
}

/* `overruled` is the finding that a connection has given up on, or 0. */
INLINE bool applies(const struct peer *peer, __u8 overruled)
{
	if (likely(!peer || !peer->shunned) || peer->finding == overruled)
		return false;
	const __u64 *last = ONLY(last_round);

	return last && (__s64)(bpf_ktime_get_ns() - *last) < (__s64)LEASE;
}

/* NULL unless one applies. */
INLINE const struct peer *finding_for(const struct tuple *tuple, __u8 overruled)
{
	struct peer_key key = peer_of(tuple);
	const struct peer *peer = bpf_map_lookup_elem(&peers, &key);

	return applies(peer, overruled) ? peer : NULL;
}

static const struct peer blank_peer;

/* Most packets write nothing here, so that the CPUs do not fight over a busy peer. */
INLINE void note_traffic(struct peer *peer, const struct peer_key *key)
{
	__u64 now = bpf_ktime_get_coarse_ns();

	if (peer->sent_at != now)
		peer->sent_at = now;
	if (unlikely(!peer->named)) {
		peer->named = true; /* first, or the round that it causes could come before this */
		if (bpf_ringbuf_output(&active_peers, key, sizeof(*key), 0))
			peer->named = false;
	} else if (!peer->busy) {
		peer->busy = true;
	}
}

/* The row for a packet that would take `row`. A lane's successor avoids whatever it crosses. */
GLOBAL int detour(const struct bank *bank, const struct tuple *tuple, __u32 row, __u32 overruled)
{
	if (!bank || !tuple)
		return row;
	struct peer_key key = peer_of(tuple);
	struct peer *peer = bpf_map_lookup_elem(&peers, &key);

	if (unlikely(!peer)) {
		bpf_map_update_elem(&peers, &key, &blank_peer, BPF_NOEXIST);
		peer = bpf_map_lookup_elem(&peers, &key);
	}
	if (peer)
		note_traffic(peer, &key);
	if (likely(!applies(peer, overruled)) || !(peer->avoided & row_bit(row)))
		return row;
	__u64 good = bank->start & ~peer->avoided;

	return good ? pick((good & bank->successors[row_index(row)]) ?: good, pick_hash(tuple)) : row;
}

/* Whether a peer's row is none to follow: it is bad, or else the peer's own detour round ours. */
GLOBAL int misleads(const struct tuple *tuple, __u32 own_row, __u32 peer_row, __u32 overruled)
{
	const struct peer *peer = tuple ? finding_for(tuple, overruled) : NULL;

	return peer && (peer->avoided & row_bit(peer_row) || peer->shunned & row_bit(own_row));
}

/* From here on the connection is left to its timeouts, until there is a new finding. */
GLOBAL int overrule(struct path_state *path, const struct tuple *tuple)
{
	const struct peer *peer = tuple ? finding_for(tuple, 0) : NULL;

	if (path && peer && peer->avoided)
		path->overruled = peer->finding;
	return 0;
}

/* Whether a re-path could only lead onto a bad lane. */
GLOBAL int is_cornered(const struct path_state *path, const struct tuple *tuple,
		       const struct bank *bank)
{
	if (!path || !tuple || !bank)
		return false;
	const struct peer *peer = finding_for(tuple, path->overruled);

	return peer && !(bank->successors[row_index(path->end.row)] & ~peer->avoided);
}
