/* Goes through the sockets that have options, and ticks the steerings that they name. */
#include <pecmp/helpers.h>

/* As the kernel's struct bpf_iter__bpf_sk_storage_map. */
struct visit {
	void *meta, *map, *sk;
	const __u32 *steering_id; /* the first field of struct socket_options */
};

/* The daemon enters the ids that it asks about. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 4096);
	__type(key, __u32);
	__type(value, bool);
} held SEC(".maps");

SEC("iter/bpf_sk_storage_map")
int pecmp_holders(struct visit *visit)
{
	const __u32 *id = visit->steering_id;
	bool *is_held = id ? bpf_map_lookup_elem(&held, &(__u32){*id}) : NULL;

	if (is_held)
		*is_held = true;
	return 0;
}

char LICENSE[] SEC("license") = "Apache-2.0";
