/* Selectors that do not come from the failover policy: hop rows, and a rotor network's ages. */
#pragma once

#include "table.h"

INLINE struct steering *find_rule(struct steering_key *key, const struct tuple *tuple)
{
	const __u16 ports[] = {tuple->remote_port, tuple->local_port, 0};
	struct steering *found;

	key->steering_id = 0;
	key->protocol = tuple->protocol;
#pragma unroll
	for (int at = 0; at < 3; at++) {
		key->port = ports[at];
		if ((found = bpf_map_lookup_elem(&steering, key)))
			return found;
	}
	key->protocol = 0;
	return bpf_map_lookup_elem(&steering, key);
}

/* Fills in `hop` and returns its marking, or BY_ROW. A socket's own `hop_index` is optional. */
GLOBAL int find_hop(__u32 bank, const struct tuple *tuple, __u32 steering_id, __u32 *hop_index,
		    struct hop *hop)
{
	const struct live *now = ONLY(live);

	if (!tuple || !hop || !now)
		return BY_ROW;
	struct steering_key key = {.steering_id = steering_id,
				   .bank_and_family = bank << 1 | tuple->ipv6};

	__builtin_memcpy(key.destination, tuple->remote, sizeof(key.destination));
	struct steering *found = steering_id ? bpf_map_lookup_elem(&steering, &key) : NULL;

	if (!found && now->has_rules) {
		found = find_rule(&key, tuple);
		hop_index = NULL;
	}
	if (!found || !found->count)
		return BY_ROW;
	__u32 index = hop_index ? *hop_index : 0;

	if (found->marking == BY_SPRAY)
		index = __sync_fetch_and_add(hop_index ?: &found->hop_index, 1);
	*hop = found->hops[within(index % found->count, MAX_HOPS)];
	return found->marking;
}

/* How many of the bank's ascending thresholds the bytes have reached. */
GLOBAL int age_of(const struct bank *bank, __u64 bytes)
{
	__u32 age = 0;

	if (!bank)
		return 0;
#pragma unroll
	for (__u32 step = MAX_ROWS / 2; step; step /= 2)
		if (age + step <= bank->aging_count &&
		    bank->aging[row_index(age + step - 1)] <= bytes)
			age += step;
	return age;
}
