/* Small programs that exercise the binding and the shared headers. */
#include <pecmp/hash.h>

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__uint(map_flags, BPF_F_MMAPABLE);
	__type(key, __u32);
	__type(value, struct hash_spec);
} specs SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} runs SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 65536);
} marks SEC(".maps");

const volatile __u32 verdict SEC(".rodata.settings") = TC_ACT_OK;

SEC("tc")
int hash_to_mark(struct __sk_buff *skb)
{
	struct flow flow;
	__u32 zero = 0;

	if (parse_frame(skb, &flow) != PARSE_OK)
		return TC_ACT_SHOT;
	skb->mark = flow_hash(bpf_map_lookup_elem(&specs, &zero), &flow);
	return TC_ACT_OK;
}

SEC("tc")
int report(struct __sk_buff *skb)
{
	__u32 zero = 0, mark = skb->mark, *count = bpf_map_lookup_elem(&runs, &zero);

	if (count)
		*count += 1;
	bpf_ringbuf_output(&marks, &mark, sizeof(mark), 0);
	return verdict;
}

SEC("tc")
int unsafe(struct __sk_buff *skb)
{
	return *(__u8 *)(long)skb->data;
}

SEC("sockops")
int on_socket(struct bpf_sock_ops *context)
{
	return 1;
}
