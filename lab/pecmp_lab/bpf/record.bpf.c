/* Notes each packet that arrives at a port, and leaves it to the filters that follow. */
#include "sighting.h"

SEC("tc")
int pecmp_record(struct __sk_buff *skb)
{
	struct flow flow;

	if (parse_frame(skb, &flow) == PARSE_OK && !finds_neighbours(skb, &flow))
		note_sighting(skb, &flow);
	return TC_ACT_UNSPEC;
}
