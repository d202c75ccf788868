/* The TCP header. */
#pragma once

#include <pecmp/parse.h>

#define TCP_FIN 0x01
#define TCP_SYN 0x02
#define TCP_RST 0x04
#define TCP_ACK 0x10
#define TIMESTAMP_OPTION 0x080a /* its kind and length */

struct tcp_header {
	__be16 src_port, dst_port;
	__be32 seq, ack;
	__u8 words; /* in the upper half */
	__u8 flags;
	__be16 window, checksum, urgent;
};

INLINE __u32 header_bytes(const struct tcp_header *tcp)
{
	return (tcp->words >> 4) * 4;
}

/* In sequence space, for a segment of so many bytes with its TCP header. */
INLINE __u32 sequence_length(const struct tcp_header *tcp, __u32 bytes)
{
	return bytes - header_bytes(tcp) + !!(tcp->flags & (TCP_SYN | TCP_FIN));
}

/* TSval and TSecr, or NULL. Linux puts them in one of two places. */
INLINE const __be32 *timestamps(const struct __sk_buff *skb, __u32 offset, __u32 header_length)
{
#pragma unroll
	for (__u32 at = sizeof(struct tcp_header); at <= sizeof(struct tcp_header) + 4; at += 4) {
		const __be32 *words = frame_at(skb, offset + at, 12);

		if (words && at + 12 <= header_length &&
		    (__u16)bpf_ntohl(*words) == TIMESTAMP_OPTION)
			return words + 1;
	}
	return NULL;
}
