/* From a packet to its bank, row and port, as pecmp.forwarding has it. */
#pragma once

#include "maps.h"

#define KEY_BYTES 16
#define CELL_OF(field) (offsetof(struct node, field) / sizeof(__u64))
#define NO_PORT (-1)

HELPER(long, loop, __u32 count, void *step, void *context, __u64 flags);

INLINE const __u64 *cell_at(__u32 number)
{
	return bpf_map_lookup_elem(&cells, &number);
}

INLINE __u64 cell(__u32 number)
{
	const __u64 *found = cell_at(number);

	return found ? *found : 0;
}

/* The entry to which a node sends the key. */
INLINE __u32 descend(__u32 node, __u64 high, __u64 low)
{
	const __u64 *head = cell_at(node), *node_high = cell_at(node + CELL_OF(high));

	if (!head || !node_high)
		return 0;
	__u32 otherwise = *head, index = *head >> 32, shift = 56 - index % 8 * 8;
	__u64 half = high, agreed = *node_high;

	if (index >= 8) {
		const __u64 *node_low = cell_at(node + CELL_OF(low));

		if (!node_low || high != agreed)
			return otherwise;
		half = low;
		agreed = *node_low;
	}
	if ((half ^ agreed) >> shift >> 8)
		return otherwise;
	__u8 byte = half >> shift;

	return cell(node + CELL_OF(entries) + byte / 2) >> byte % 2 * 32;
}

/* The value of the key's longest prefix in the trie that starts at `entry`, or 0. */
GLOBAL __u32 longest_match(__u32 base, __u32 entry, __u64 high, __u64 low)
{
	/* Left to itself, the compiler spills the counter in a way that the verifier cannot follow. */
	for (volatile __u64 depth = 0; entry & TRIE_NODE && depth < KEY_BYTES; depth++)
		entry = descend(base + (entry ^ TRIE_NODE), high, low);
	return entry;
}

/* The packet's selector if its code point belongs to this bank, else 0. */
INLINE __u32 decode(const struct bank *bank, const struct flow *flow)
{
	if (!READ_ONCE(bank->staged))
		return 0;
	if (bank->flow_labels)
		return longest_match(bank->base, bank->flow_labels, (__u64)flow->flow_label << 32, 0);
	return bank->selector_of_dscp[flow->tos >> 2];
}

/* The bank that owns the packet's code point or, if none does, the active one, if any. */
INLINE const struct bank *select_bank(const struct state *now, const struct flow *flow,
				      __u32 *selector)
{
	__u32 active = READ_ONCE(now->active);
	const struct bank *first = &now->banks[active & 1], *second = &now->banks[~active & 1];

	if ((*selector = decode(first, flow)))
		return first;
	if ((*selector = decode(second, flow)))
		return second;
	return active == NO_BANK ? NULL : first;
}

INLINE __u64 join(const __be32 *words)
{
	return (__u64)bpf_ntohl(words[0]) << 32 | bpf_ntohl(words[1]);
}

/* The value of an address in whichever trie of the cell `roots` is for its family. */
INLINE __u32 match_address(const struct bank *bank, __u32 roots, const __be32 *address, bool ipv6)
{
	__u64 both = cell(bank->base + roots);

	return longest_match(bank->base, ipv6 ? both >> 32 : both, join(address), join(address + 2));
}

/* The matrix of the longest matching prefix, among the source's own routes first; or 0. */
INLINE __u32 find_matrix(const struct bank *bank, const struct flow *flow)
{
	__u32 root = flow->ipv6 ? bank->ipv6_routes : bank->ipv4_routes;

	if (unlikely(bank->sources)) {
		__u32 own = match_address(bank, bank->sources, flow->src, flow->ipv6);
		__u32 matrix = own ? match_address(bank, own, flow->dst, flow->ipv6) : 0;

		if (matrix)
			return matrix;
	}
	return longest_match(bank->base, root, join(flow->dst), join(flow->dst + 2));
}

INLINE struct row row_at(__u32 number)
{
	__u64 packed = cell(number);

	return (struct row){ .first = packed, .slots = packed >> 32, .selectors = packed >> 48 };
}

struct scan {
	const struct state *now;
	__u32 first, slots, column;
	int port;
};

INLINE bool take_if_live(struct scan *scan, __u32 column)
{
	__u8 port = cell(scan->first + column / 8) >> column % 8 * 8;

	if (!READ_ONCE(scan->now->ports[port].live))
		return false;
	scan->port = port;
	return true;
}

static long scan_step(__u32 step, struct scan *scan)
{
	return take_if_live(scan, (scan->column + step) % scan->slots);
}

/* The hashed slot's port or, if that is down, the next slot's that is up. */
GLOBAL int live_port(__u32 first, __u32 slots, __u32 hash)
{
	__u32 zero = 0;
	struct scan scan = { bpf_map_lookup_elem(&state, &zero), first, slots, 0, NO_PORT };

	if (!scan.now || !slots)
		return NO_PORT;
	scan.column = hash % slots;
	if (unlikely(!take_if_live(&scan, scan.column)))
		bpf_loop(slots, scan_step, &scan, 0);
	return scan.port;
}

INLINE int port_in_row(const struct bank *bank, struct row row, const struct flow *flow)
{
	__u32 hash = row.slots > 1 ? flow_hash(&bank->hash, flow) : 0;

	return live_port(bank->base + row.first, row.slots, hash);
}

/* A row with no live member, such as a hop row, falls back on ordinary ECMP. */
INLINE int choose_port(const struct bank *bank, __u32 matrix, __u32 selector,
		       const struct flow *flow)
{
	struct row ordinary = row_at(bank->base + matrix);
	int port = NO_PORT;

	if (selector < ordinary.selectors)
		port = port_in_row(bank, row_at(bank->base + matrix + 1 + selector), flow);
	return port != NO_PORT ? port : port_in_row(bank, ordinary, flow);
}
