/* Notes each packet that arrives at a port, and leaves it to the filters that follow. */
#include "flow_records.h"

SEC("tc")
int pecmp_record(struct __sk_buff *skb)
{
	struct flow flow;

	if (parse_frame(skb, &flow) == PARSE_OK && !is_neighbour_discovery(skb, &flow))
		count_packet(skb, &flow);
	return TC_ACT_UNSPEC;
}
