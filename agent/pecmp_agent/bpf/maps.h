/*
 * All state, which structs.py mirrors. A daemon takes over its predecessor's maps, so a new field
 * goes into padding; only `settings` and `host_routes` are made afresh. Otherwise raise LAYOUT.
 */
#pragma once

#include <pecmp/hash.h>

#include "policy.h"

#define MAX_PORTS 16
#define MAX_SLOTS 254
#define MAX_HOPS 256
#define RECOVERY_BUCKETS 16 /* up to 1 ms, 2 ms, 4 ms and so on; the last has no bound */
#define RECENT_SLOTS (1 << 15)
#define LOCKS 256
#define SECOND 1000000000ull
#define AF_INET 2
#define AF_INET6 10
/* Out of line, so that the code which every packet runs stays small. */
#define COLD static __attribute__((noinline))

HELPER(long, spin_lock, struct bpf_spin_lock *lock);
HELPER(long, spin_unlock, struct bpf_spin_lock *lock);

/* Written by the daemon */

struct settings {
	__u64 netns_cookie;
	__u32 layout;
	__u32 min_rto_us; /* 0 leaves all timers alone */
	__u32 ack_delay_us;
	__u32 syn_timeout_jiffies;
	__u32 extra_syn_retries;
	__u32 host_min_rto_us; /* net.ipv4.tcp_rto_min_us */
	__u32 jiffy_us;
	__u32 rules_digest;
	__u64 overridden_dscp; /* a bit for each value that may give way to a selector */
	__u64 selector_dscp;   /* and for each code point, even of a bank that is empty now */
	__u64 reserved_dscp;   /* and for each that the fabric reserves, which never gives way */
	__u8 generation;       /* differs from the previous daemon's, and is never 0 */
	bool loss_probe;
	__u8 balance; /* 0, 1 or PLAIN_PLB */
	bool mptcp;
	bool some_prefixes; /* the scope is not the whole fabric */
	bool impaired;      /* the daemon has found something that it cannot repair */
	bool marks_erased;  /* namely that what we write does not reach the wire */
	__u8 ports[65536 / 8]; /* a bit for each port in scope */
	char cgroup[4096];
};

/* What changes while a bank is in use. */
struct live {
	__u32 active; /* 1 + the bank, or 0 before the first commit */
	__u32 down[2]; /* by bank, a bit for each port without carrier */
	__u32 has_rules; /* some traffic is steered by a rule */
	__u32 has_options; /* some socket has had socket_options */
};

struct port {
	__u32 ifindex;
	__be32 peer_ipv4;
	__be32 peer_ipv6[4];
};

struct bank {
	__u64 version;
	__u64 cookie;
	__u64 start; /* a set of rows */
	__u64 successors[MAX_ROWS];
	__u64 aging[MAX_ROWS];
	__u32 codes[MAX_ROWS];
	__u8 inherit[MAX_ROWS];
	struct port ports[MAX_PORTS];
	struct hash_spec hash;
	__be32 ipv4;
	__be32 ipv6[4];
	__u8 number;
	__u8 rows;
	__u8 port_count;
	__u8 aging_count;
	bool flow_labels; /* they carry the selectors, and DSCP does not */
	bool path_health; /* and then `start` is the lanes */
	__u16 enslaved; /* a bit for each port under a bond, bridge or VLAN, which has the routes */
};

#define SCOPE 2 /* stands in the place of a bank for the prefixes that are in scope */

struct prefix {
	__u32 length; /* of all that follows */
	__u16 bank;
	__u16 ipv6;
	__be32 address[4];
};

struct route {
	__u32 matrix;
	bool symmetric;
	bool exists;
};

/* What a packet shows of all that routing rules ask. MARKED is added to one of the others. */
enum sender { FROM_OWN = 0, FROM_LOCAL = 2, FROM_ELSEWHERE = 4, MARKED = 1, SENDER_SLOTS = 8 };

/* Where the host's own routing sends a prefix, by port. */
struct host_route {
	__u16 ports[SENDER_SLOTS]; /* a bit for each that is a next hop */
	struct bpf_redir_neigh gateways[MAX_PORTS]; /* of family 0 if the destination is on the link */
};

struct code_key {
	__u32 bank, code;
};

struct group_key {
	__u32 bank, matrix, selector;
};

struct group {
	__u16 length;
	__u8 ports[MAX_SLOTS];
};

/* What an application has asked for one socket. */
struct socket_options {
	__u32 steering_id; /* of its pin or spray, or 0 */
	__u32 repaths; /* how often it has asked for a re-path */
	bool marks_itself; /* so its selectors are left as they are */
};

/* How a connection's last packet got its marking. */
enum marking { BY_ROW, BY_APPLICATION, BY_PIN, BY_SOFT_PIN, BY_SPRAY, BY_SUBFLOW };

#define SUBFLOW_STEERING_ID 0xffffffff

/* A socket's steering is found by its id. A rule has id 0, and 0 for any protocol or port. */
struct steering_key {
	__be32 destination[4];
	__u32 steering_id;
	__u16 port;
	__u8 protocol;
	__u8 bank_and_family;
};

struct hop {
	__u32 selector, code;
};

/* The hop rows of a pin, a spray or the subflows to one host, in one bank. */
struct steering {
	__u32 marking;
	__u32 count;
	__u32 hop_index;
	struct hop hops[MAX_HOPS];
};

/* Written by the programs */

struct tuple {
	__be32 local[4];
	__be32 remote[4];
	__u16 local_port;
	__u16 remote_port;
	__u16 protocol;
	__u16 ipv6;
};

/* A connection's row and route, which must also exist before and after its socket does. */
struct path_state {
	struct end end;
	__u64 cookie; /* of the table that `route` and the rows come from */
	struct route route;
	__u32 hash;
	__u32 repaths;
	__u32 follows;
	__u8 unsent_cause; /* of a move that no packet has carried yet, or 0 */
	__u8 unsent_from;
	__u8 overruled; /* the finding of path health that has not helped it, or 0 */
};

/* As Linux calls a connection without a full socket: in its handshake, or in TIME_WAIT. */
struct minisock {
	struct path_state path;
	__u32 syn_seq;
	bool handshake;
	bool syn_unanswered;
};

struct balance {
	__u64 paused_until;
	__u32 delivered, delivered_ce, cwnd; /* at the last round */
	__u32 congested_rounds, calm_rounds, regrowth_rounds, jitter, backoff;
};

struct connection {
	struct path_state path;
	struct tuple tuple;
	struct balance balance;
	__u64 sent_at;       /* the latest data */
	__u64 waiting_since; /* sent_at at the last progress, or at the first send after a rest */
	__u64 moved_at;
	__u64 probed_at; /* the oldest window or keepalive probe without an answer */
	__u64 recovery_ns;
	__u64 bytes_sent;
	__u32 timeouts;
	__u32 consecutive_timeouts; /* of any timer, since the last progress */
	__u32 repaths_asked;
	__u32 hop_index; /* of a spray, or the number of an MPTCP subflow */
	__u32 peer_code; /* the last that arrived, and what it means */
	__u8 peer_code_row;
	__u8 marking;
	__u8 stalled_by; /* the cause of a re-path that awaits its recovery, or 0 */
	bool protected;  /* in scope, so that timeouts are seen */
	bool subflow;
	bool unpinned; /* from a hop row that stopped working */
	__u8 retransmits; /* TCP's count of timeouts in a row, at the last packet */
	__u8 generation;  /* of the settings by which `protected` was decided */
	__u32 untouchable; /* a map of the first release has a lock here: pass no GLOBAL the whole */
};

/* A connection that is known only by its packets. */
struct transit {
	struct connection connection;
	struct window window;
	bool has_sent; /* or else it may be a socket's */
	bool has_ack;  /* or else `snd_una` is a guess */
	bool closing;
	__u64 heard_at; /* the last segment that could provoke a retransmission */
};

struct recent_send {
	__u32 owner, snd_una;
	__u64 time; /* of the first send since `snd_una` was reached */
};

struct recent_syn_ack {
	__u32 owner, ack;
};

struct lock {
	struct bpf_spin_lock lock;
};

enum kind { REPATH, FOLLOW, RECOVERY, SUBFLOW };
enum cause {
	NO_CAUSE, TIMEOUT, LOSS_PROBE, DUPLICATE, SILENCE, CONGESTION, APPLICATION, PEER, RETURN,
	CAUSES
};

struct event {
	__u64 time;
	__u64 duration;
	struct tuple tuple;
	__u8 kind, cause, old_row, new_row;
};

struct counters {
	__u64 opened, unused, timeouts, flows_hit, events_dropped, recovery_ns;
	__u64 moves[CAUSES];
	__u64 recoveries[RECOVERY_BUCKETS];
};

#define MAP(name, kind, key_type, value_type, entries, flags) \
	struct {                                              \
		__uint(type, BPF_MAP_TYPE_##kind);            \
		__uint(max_entries, entries);                 \
		__uint(map_flags, flags);                     \
		__type(key, key_type);                        \
		__type(value, value_type);                    \
	} name SEC(".maps")

/* The kernel knows three maps by other names, under which a daemon finds its predecessor's. */
#define stored_steerings intents /* applications' pins and sprays as JSON, by id */
#define options_by_socket orders
#define minisocks strays

MAP(settings, ARRAY, __u32, struct settings, 1, 0);
MAP(live, ARRAY, __u32, struct live, 1, 0);
MAP(banks, ARRAY, __u32, struct bank, 2, 0);
MAP(routes, LPM_TRIE, struct prefix, struct route, 1 << 20, BPF_F_NO_PREALLOC);
MAP(selectors, HASH, struct code_key, __u32, 1 << 15, BPF_F_NO_PREALLOC);
MAP(groups, HASH, struct group_key, struct group, 1 << 16, BPF_F_NO_PREALLOC);
MAP(steering, HASH, struct steering_key, struct steering, 1 << 15, BPF_F_NO_PREALLOC);
MAP(stored_steerings, HASH, __u32, char[2048], 4096, BPF_F_NO_PREALLOC); /* for the next daemon */
MAP(options_by_socket, SK_STORAGE, int, struct socket_options, 0, BPF_F_NO_PREALLOC);
MAP(host_routes, LPM_TRIE, struct prefix, struct host_route, 1 << 17, BPF_F_NO_PREALLOC);
MAP(scope_cgroup, CGROUP_ARRAY, __u32, __u32, 1, 0);
MAP(daemon_socket, SOCKMAP, __u32, __u32, 1, 0); /* the kernel empties it when the daemon ends */

MAP(connections, SK_STORAGE, int, struct connection, 0, BPF_F_NO_PREALLOC);
MAP(subflows, SK_STORAGE, int, __u32, 0, BPF_F_NO_PREALLOC); /* on an MPTCP socket: next number */
MAP(minisocks, LRU_HASH, struct tuple, struct minisock, 1 << 14, 0);
MAP(transits, LRU_HASH, struct tuple, struct transit, 1 << 12, 0); /* the daemon sets its size */
MAP(transits_used, ARRAY, __u32, __u32, 1, 0); /* until then, no packet need look there */
MAP(recent_sends, ARRAY, __u32, struct recent_send, RECENT_SLOTS, 0);
MAP(recent_syn_acks, ARRAY, __u32, struct recent_syn_ack, RECENT_SLOTS, 0);
MAP(locks, ARRAY, __u32, struct lock, LOCKS, 0);
MAP(counters, ARRAY, __u32, struct counters, 1, 0);

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} events SEC(".maps");

#define ONLY(map) bpf_map_lookup_elem(&map, &(__u32){0})

#define COUNT_BY(field, amount)                                          \
	do {                                                             \
		struct counters *counted = ONLY(counters);               \
		if (counted)                                             \
			__sync_fetch_and_add(&counted->field, (amount)); \
	} while (0)
#define COUNT(field) COUNT_BY(field, 1)
