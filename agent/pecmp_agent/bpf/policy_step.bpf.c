/* Runs one step of the policy on a test frame, so that it can be compared with the model's. */
#include "policy.h"

struct step {
	struct end end;
	struct window window;
	struct segment segment;
	__u32 rows, hash;
	bool symmetric, timeout;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64[MAX_ROWS]);
} successors SEC(".maps");

SEC("tc")
int policy_step(struct __sk_buff *skb)
{
	const __u64 *sets = bpf_map_lookup_elem(&successors, &(__u32){0});
	struct step step;

	if (!sets || bpf_skb_load_bytes(skb, skb->len - sizeof(step), &step, sizeof(step)))
		return -1;
	struct choices choices = {sets, step.rows, step.hash, step.symmetric};
	enum reaction reaction = STAYED;

	if (step.timeout)
		reaction = on_timeout(&step.end, &choices, step.window.snd_una);
	else if (is_uneventful(&step.end, &step.window, &step.segment))
		step.end.peer_tsval = step.segment.tsval;
	else
		reaction = on_segment(&step.end, &choices, &step.window, &step.segment);
	bpf_skb_store_bytes(skb, skb->len - sizeof(step), &step, sizeof(step), 0);
	return reaction;
}
