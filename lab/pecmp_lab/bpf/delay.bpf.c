/*
 * Takes the frames that leave a port on a detour through the delay line, delay/line.py.
 *
 * The detour begins after every other egress program, and ends before the qdisc and the packet
 * sockets. So the agent, the shaper and tcpdump each meet a frame once.
 */
#include <pecmp/helpers.h>

#define TAP_INDEX 1000000
#define DELAYED 0xde1a7ed /* the mark of a frame that is back; the veth clears it */
#define LOCAL_ETHERTYPE 0x88b5

HELPER(long, skb_change_head, struct __sk_buff *skb, __u32 size, __u64 flags);

/* Goes in front of the frame, in the shape of an Ethernet header. */
struct ticket {
	__u64 left_at; /* so that the time which the line takes to wake counts as delay */
	__u32 port;
	__be16 ethertype;
} __attribute__((packed));

/* Runs first on a host's port. */
SEC("tc")
int pecmp_delayed(struct __sk_buff *skb)
{
	return skb->mark == DELAYED ? TC_ACT_OK : TC_ACT_UNSPEC;
}

/* Runs last. */
SEC("tc")
int pecmp_delay(struct __sk_buff *skb)
{
	if (skb->mark == DELAYED)
		return TC_ACT_OK;
	struct ticket ticket = { bpf_ktime_get_ns(), skb->ifindex, bpf_htons(LOCAL_ETHERTYPE) };

	if (bpf_skb_change_head(skb, sizeof(ticket), 0) ||
	    bpf_skb_store_bytes(skb, 0, &ticket, sizeof(ticket), 0))
		return TC_ACT_SHOT;
	return bpf_redirect(TAP_INDEX, 0);
}
