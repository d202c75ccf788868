/* The flow hashes of pecmp.hashing, bit for bit. */
#pragma once

#include <pecmp/parse.h>

/* In the order of pecmp.hashing.HashFunction. */
enum hash_function { HASH_MIX, HASH_CRC16, HASH_CRC32, HASH_XOR, HASH_PEARSON };

/* pecmp.hashing.HashSpec.pack() makes one. */
struct hash_spec {
	__u32 seed;
	__u8 function;
	bool symmetric;
	bool flow_label;
	__u8 padding;
};

static const __u8 pearson_table[256] = {
	 51,  33, 150, 177,  41,  91, 119, 139, 245, 134,  50, 148, 181, 102,  55, 160,
	195, 201,   6, 130, 125, 240,  58,  59, 184,   3, 111, 213,  97, 208, 123,  71,
	171,  28,  73,   1, 231, 142, 192,  75, 158, 182, 164, 212, 128, 228, 104,  54,
	227, 165,  79, 190,  27,  89,  26,  83, 255,   7,  30,  53, 188, 207, 136,   0,
	 37,  95,  15,  93, 113, 185, 205, 198, 242,  74, 107,   5,  57, 220, 153, 154,
	145, 144, 121,  39, 200, 254, 140,  35,  40, 187, 118, 101,  64, 100, 221,  62,
	 52,  80, 105,  21, 106,  38,  11,  85, 224, 115,  43,  24, 124,  56, 169, 112,
	239, 122,   2, 166, 179, 127, 180, 234, 210, 252, 176,  10,  67, 137, 218,  12,
	 61,  60, 189, 229,  36, 233, 178,  98, 217,  82, 152, 204, 170,  94,  45, 237,
	236, 191, 168, 251, 197,  31, 156, 246, 132, 157,  76, 133, 211, 250,  86, 117,
	135, 149, 151,  65, 215, 110,  25,  77,  23, 226, 199, 175, 186,  13, 138,   8,
	249, 174, 162, 109, 103,  47, 247, 141,  68, 225, 114,   4,  14, 116, 108,  72,
	253, 214, 146,  22,  19, 248, 232, 183,  17, 230,  16, 222, 235,  88, 223,  69,
	 42, 206, 172,  81, 219,  90,  96,  84, 238,  18, 203,  63,  46, 129,  92,  70,
	209, 126, 155,   9,  29, 216,  20, 143,  48, 161,  34, 147, 163, 159, 173, 202,
	193,  78,  66, 243,  44, 244,  32, 167, 241, 196,  99,  87, 120,  49, 131, 194,
};

INLINE __u32 avalanche(__u32 value)
{
	value = (value ^ value >> 16) * 0x85ebca6b;
	value = (value ^ value >> 13) * 0xc2b2ae35;
	return value ^ value >> 16;
}

INLINE __u32 mix_word(__u32 state, __u32 word)
{
	state = (state ^ word) * 0x9e3779b1;
	return state ^ state >> 15;
}

/* Polynomial 0x1021, whose three terms let a whole byte be divided at once. */
INLINE __u32 crc16_byte(__u32 state, __u8 byte)
{
	__u8 top = state >> 8 ^ byte;

	top ^= top >> 4;
	return (state << 8 ^ top << 12 ^ top << 5 ^ top) & 0xffff;
}

GLOBAL __u32 crc32_byte(__u32 state, __u32 byte)
{
	state ^= byte;
	for (int bit = 0; bit < 8; bit++) {
		__u32 low_bit = state & 1;

		OPAQUE(low_bit); /* or the compiler makes a branch that is mispredicted half the time */
		state = state >> 1 ^ low_bit * 0xedb88320;
	}
	return state;
}

/* Feeds one word of the key to any function but the mixer. */
GLOBAL __u32 hash_word(__u32 function, __u32 state, __u32 word)
{
	if (function == HASH_XOR)
		return state ^ word;
	for (int shift = 24; shift >= 0; shift -= 8) {
		__u8 byte = word >> shift;

		if (function == HASH_CRC16)
			state = crc16_byte(state, byte);
		else if (function == HASH_CRC32)
			state = crc32_byte(state, byte);
		else
			state = pearson_table[within(state ^ byte, 256)];
	}
	return state;
}

INLINE bool destination_sorts_first(const struct flow *flow, const int words)
{
	for (int word = 0; word < words; word++)
		if (flow->src[word] != flow->dst[word])
			return bpf_ntohl(flow->dst[word]) < bpf_ntohl(flow->src[word]);
	return flow->dst_port < flow->src_port;
}

/* For addresses of so many words. The key is that of pecmp.hashing.flow_key. */
INLINE __u32 hash_family(const struct hash_spec *spec, const struct flow *flow, const int words)
{
	bool swap = spec->symmetric && destination_sorts_first(flow, words);
	const __be32 *first = swap ? flow->dst : flow->src, *second = swap ? flow->src : flow->dst;
	__u32 key[10], function = spec->function, state = spec->seed;
	const int length = 2 * words + 2;

#pragma unroll
	for (int word = 0; word < words; word++) {
		key[word] = bpf_ntohl(first[word]);
		key[words + word] = bpf_ntohl(second[word]);
	}
	key[length - 2] = swap ? (__u32)flow->dst_port << 16 | flow->src_port
			       : (__u32)flow->src_port << 16 | flow->dst_port;
	key[length - 1] = (spec->flow_label ? flow->flow_label << 8 : 0) | flow->protocol;

	if (likely(function == HASH_MIX)) {
		state = avalanche(state);
#pragma unroll
		for (int word = 0; word < length; word++)
			state = mix_word(state, key[word]);
		return avalanche(state);
	}
	state = function == HASH_CRC32 ? ~state : state;
#pragma unroll
	for (int word = 0; word < length; word++)
		state = hash_word(function, state, key[word]);
	if (function == HASH_XOR)
		return (state ^ state >> 16) & 0xffff;
	return function == HASH_CRC32 ? ~state : state;
}

GLOBAL __u32 flow_hash(const struct hash_spec *spec, const struct flow *flow)
{
	if (!spec || !flow)
		return 0;
	return flow->ipv6 ? hash_family(spec, flow, 4) : hash_family(spec, flow, 1);
}
