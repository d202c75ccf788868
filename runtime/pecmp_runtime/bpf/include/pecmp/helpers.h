/* What every program needs: types, map syntax, byte order and the kernel's helpers. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include <linux/bpf.h>
#include <linux/pkt_cls.h>
#include <linux/types.h>

#define SEC(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
/* The verifier checks a global function once, not at every call, which keeps loading quick. */
#define GLOBAL __attribute__((noinline))

#define likely(x) __builtin_expect(!!(x), 1)
#define unlikely(x) __builtin_expect(!!(x), 0)
#define READ_ONCE(x) (*(const volatile typeof(x) *)&(x))
/* Hides what the compiler knows of a value, so that it keeps a check that the verifier needs. */
#define OPAQUE(x) asm volatile("" : "+r"(x))

/*
 * Verifiers differ in what they can prove, so programs keep to what all can, and
 * `make test-kernels` checks that:
 *
 * - An argument of a GLOBAL function reaches a map helper as ON_STACK(argument), for Linux 6.1.
 * - An index that came from arithmetic goes through `within`: before 6.10 an XOR loses its bounds.
 * - A size that varies goes through `load_some_bytes`: `size < 1` does not always prove it non-zero.
 * - Calls nest little: 6.1 rounds each frame up to 32 bytes, and all of them share 512.
 */
#define ON_STACK(pointer) (&(struct { typeof(*(pointer)) copy; }){*(pointer)}.copy)

/* `count` is a power of two. */
INLINE __u64 within(__u64 index, const __u64 count)
{
	OPAQUE(index);
	return index & (count - 1);
}

/* Maps are declared as libbpf reads them from BTF. */
#define __uint(name, value) int(*name)[value]
#define __type(name, type) typeof(type) *name

/* Objects are built for little-endian machines only. */
#define bpf_htons(x) __builtin_bswap16(x)
#define bpf_ntohs(x) __builtin_bswap16(x)
#define bpf_htonl(x) __builtin_bswap32(x)
#define bpf_ntohl(x) __builtin_bswap32(x)

/* Declares bpf_NAME; see bpf-helpers(7). A program may declare more in the same way. */
#define HELPER(result, name, ...) \
	static __attribute__((unused)) result (*const bpf_##name)(__VA_ARGS__) = (void *)BPF_FUNC_##name

HELPER(void *, map_lookup_elem, void *map, const void *key);
HELPER(long, map_update_elem, void *map, const void *key, const void *value, __u64 flags);
HELPER(long, map_delete_elem, void *map, const void *key);
HELPER(__u64, ktime_get_ns, void);
HELPER(__u32, get_prandom_u32, void);

HELPER(long, skb_load_bytes, const void *skb, __u32 offset, void *to, __u32 size);
HELPER(long, skb_store_bytes, void *skb, __u32 offset, const void *from, __u32 size, __u64 flags);
HELPER(long, skb_pull_data, void *skb, __u32 size);
HELPER(long, skb_change_type, void *skb, __u32 type);
HELPER(long, l3_csum_replace, void *skb, __u32 offset, __u64 from, __u64 to, __u64 size);
HELPER(long, redirect, __u32 ifindex, __u64 flags);
HELPER(long, redirect_neigh, __u32 ifindex, struct bpf_redir_neigh *hop, int size, __u64 flags);

HELPER(long, setsockopt, void *context, int level, int name, void *value, int size);
HELPER(long, getsockopt, void *context, int level, int name, void *value, int size);
HELPER(long, sock_ops_cb_flags_set, struct bpf_sock_ops *context, int flags);
HELPER(struct bpf_sock *, sk_fullsock, struct bpf_sock *sk);
HELPER(struct bpf_tcp_sock *, tcp_sock, struct bpf_sock *sk);
HELPER(void *, sk_storage_get, void *map, void *sk, void *initial, __u64 flags);
HELPER(long, sk_storage_delete, void *map, void *sk);

HELPER(long, ringbuf_output, void *ring, const void *data, __u64 size, __u64 flags);

/* Whether `size`, from 1 to `room`, bytes could be read. */
INLINE bool load_some_bytes(const void *skb, __u32 offset, void *to, __u64 size, const __u64 room)
{
	__u64 last = size - 1;

	OPAQUE(last);
	if (last >= room)
		return false;
	OPAQUE(last);
	return !bpf_skb_load_bytes(skb, offset, to, last + 1);
}
