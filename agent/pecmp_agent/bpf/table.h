/* Reading the active bank: routes, scope, code points, and a connection's place in them. */
#pragma once

#include "maps.h"

INLINE struct bank *active_bank(void)
{
	const struct live *now = ONLY(live);
	__u32 active = now ? READ_ONCE(now->active) : 0;

	return active ? bpf_map_lookup_elem(&banks, &(__u32){active - 1}) : NULL;
}

INLINE struct prefix prefix_of(__u32 bank, const struct tuple *tuple)
{
	struct prefix key = {.length = 32 + 128, .bank = bank, .ipv6 = tuple->ipv6};

	__builtin_memcpy(key.address, tuple->remote, sizeof(key.address));
	return key;
}

GLOBAL int find_route(__u32 bank, const struct tuple *tuple, struct route *route)
{
	if (!tuple || !route)
		return false;
	struct prefix key = prefix_of(bank, tuple);
	const struct route *found = bpf_map_lookup_elem(&routes, &key);

	*route = found ? *found : (struct route){};
	return found != NULL;
}

INLINE bool has_port(const struct settings *set, __u16 port)
{
	return set->ports[port / 8] >> port % 8 & 1;
}

/* By port and prefix. */
INLINE bool in_scope(const struct settings *set, const struct tuple *tuple)
{
	struct route unused;

	if (!has_port(set, tuple->local_port) && !has_port(set, tuple->remote_port))
		return false;
	return !set->some_prefixes || find_route(SCOPE, tuple, &unused);
}

/* The selector that a code point stands for in either bank, or -1. */
GLOBAL int decode(__u32 code)
{
	if (!code)
		return 0;
	const __u32 *selector = bpf_map_lookup_elem(&selectors, &(struct code_key){0, code})
		?: bpf_map_lookup_elem(&selectors, &(struct code_key){1, code});

	return selector ? *selector : -1;
}

INLINE __u8 row_of_code(const struct bank *bank, __u32 code)
{
	__u32 selector = decode(code);

	return selector < bank->rows ? selector : NO_ROW;
}

/* Both ends draw the same value, and it owes nothing to any switch's hash. */
INLINE __u32 pick_hash(const struct tuple *tuple)
{
	__u32 local = tuple->local_port, remote = tuple->remote_port;

#pragma unroll
	for (int word = 0; word < 4; word++) {
		local = mix_word(local, tuple->local[word]);
		remote = mix_word(remote, tuple->remote[word]);
	}
	return avalanche(local + remote);
}

INLINE bool all_start_unmarked(const struct bank *bank)
{
	return bank->start == 1;
}

/* The row of a connection that has never moved. */
GLOBAL int first_row(const struct bank *bank, const struct tuple *tuple)
{
	if (!bank || !tuple || all_start_unmarked(bank))
		return 0;
	/* The low bits pick successors, so the high bits pick the start. */
	return pick(bank->start, pick_hash(tuple) >> 16);
}

/* Whether the code point stands for a row, and not for the connection's first. */
INLINE bool is_other_row(const struct bank *bank, const struct tuple *tuple, __u32 code)
{
	if (likely(all_start_unmarked(bank) && !code))
		return false;
	__u32 first = first_row(bank, tuple);

	if (likely(code == bank->codes[row_index(first)]))
		return false;
	__u8 row = row_of_code(bank, code);

	return row != first && row != NO_ROW;
}

/* In scope by port and prefix, and with a peer in the fabric. */
GLOBAL int is_eligible(const struct bank *bank, const struct tuple *tuple)
{
	const struct settings *set = ONLY(settings);
	struct route unused;

	return set && bank && tuple && in_scope(set, tuple) &&
	       find_route(bank->number, tuple, &unused);
}

/* Puts a connection on its first row. `path` is all zero. */
GLOBAL int init_path(struct path_state *path, const struct bank *bank, const struct tuple *tuple)
{
	if (!path || !bank || !tuple)
		return 0;
	find_route(bank->number, tuple, &path->route);
	path->hash = pick_hash(tuple);
	path->cookie = bank->cookie;
	path->end.row = path->end.peer_row = first_row(bank, tuple);
	path->end.previous_row = NO_ROW;
	return 0;
}

/* The tuple comes last, since by it another CPU sees that the state is ready. */
INLINE void init_connection(struct connection *connection, const struct bank *bank,
			    const struct tuple *tuple, __u64 waiting_since)
{
	init_path(&connection->path, bank, tuple);
	connection->waiting_since = connection->sent_at = waiting_since;
	asm volatile("" ::: "memory");
	connection->tuple = *tuple;
}

INLINE __u8 inherit(const struct bank *bank, __u8 row)
{
	return row < MAX_ROWS ? bank->inherit[row_index(row)] : NO_ROW;
}

/* A commit visits no connection; each catches up when it is next used. */
INLINE void update_path(struct path_state *path, const struct bank *bank, const struct tuple *tuple)
{
	if (likely(path->cookie == bank->cookie))
		return;
	find_route(bank->number, tuple, &path->route);
	path->end.row = inherit(bank, path->end.row);
	path->end.peer_row = inherit(bank, path->end.peer_row);
	path->cookie = bank->cookie;
}

INLINE void update_connection(struct connection *connection, const struct bank *bank)
{
	if (likely(connection->path.cookie == bank->cookie))
		return;
	update_path(&connection->path, bank, &connection->tuple);
	connection->peer_code = connection->peer_code_row = 0;
}

INLINE struct choices choices_of(const struct path_state *path, const struct bank *bank)
{
	return (struct choices){bank->successors, bank->rows, path->hash,
				path->route.symmetric};
}
