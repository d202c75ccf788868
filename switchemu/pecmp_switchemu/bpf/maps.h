/* The maps that the program shares with its daemon. structs.py mirrors them. */
#pragma once

#include <pecmp/hash.h>

#define MAX_PORTS 256
#define COUNTED_ROWS 64
#define NO_BANK 2

/*
 * A node of a trie over 128-bit keys, which takes a byte at each step and skips the bytes on which
 * all its prefixes agree. An entry is a value, with 0 for none, or TRIE_NODE and a node's cell.
 */
#define TRIE_NODE (1u << 31)
struct node {
	__u32 otherwise; /* the value for keys that differ in the bytes before `index` */
	__u32 index;     /* of the byte that picks the entry */
	__u64 high, low; /* a key with those bytes */
	__u32 entries[256];
};

/*
 * One cell. A matrix is its row 0, followed by the row of each selector below `selectors`. A
 * row's slots are indexes into `state.ports`, eight to a cell.
 */
struct row {
	__u32 first;
	__u16 slots;
	__u16 selectors;
};

struct bank {
	__u32 staged; /* set last and cleared first */
	__u32 base;   /* where its cells start; all other cell numbers count from here */
	__u32 size;
	__be32 ipv4;
	__be32 ipv6[4];
	struct hash_spec hash;
	__u32 ipv4_routes, ipv6_routes; /* the root entries of tries of matrices */
	__u32 flow_labels;              /* and of selectors; 0 if DSCP carries them */
	__u8 selector_of_dscp[64];
	__u8 source_mac[ETH_ALEN];
	__u32 sources; /* 0, or a cell of two roots, IPv4's and IPv6's; each value is another such */
	__u64 version, cookie;
};

/* QueueModel, in ports.py, explains it. */
struct queue {
	__u64 picoseconds_per_byte; /* 0 if the port is not shaped */
	__u64 burst, mark_above, full;
	__u64 busy_until;
};

struct port {
	__u32 live;
	__u32 ifindex;
	__u32 mtu;
	__u8 peer_mac[ETH_ALEN];
	struct queue queue;
	__u64 for_the_daemon[7]; /* what the next one needs to watch this port */
};

struct state {
	__u32 layout;
	__u32 active;
	struct bank banks[2];
	struct port ports[MAX_PORTS];
};

struct counters {
	__u64 malformed, not_for_us, no_live_port, punts;
	__u64 rows[COUNTED_ROWS + 1];
	struct {
		__u64 packets, bytes, marks;
	} ports[MAX_PORTS];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct state);
} state SEC(".maps");

/* Both banks' tables. The daemon moves to a larger map when they outgrow it. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 4096);
	__type(key, __u32);
	__type(value, __u64);
} cells SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct counters);
} counters SEC(".maps");
