/*
 * Load balancing on ECN, by PLB's rule: move after enough congested rounds in a row, and sooner
 * with nothing in flight. Three additions:
 *
 * - Reno and CUBIC answer a mark by emptying the queue, so their congested rounds never follow one
 *   another. The rounds in which they win their window back count neither way.
 * - Flows that collide see the same marks. Each waits a random while, so that one goes first.
 * - A move doubles the wait for the next, and later quadruples it, so that flows settle where every
 *   path is full.
 */
#pragma once

#include "repath.h"

#define BUSY_ROUNDS 12
#define IDLE_ROUNDS 3
#define GRACE_PER_SEGMENT 4 /* twice the rounds that CUBIC needs to regain one */
#define GENTLE_LEVELS 2
#define MAX_LEVEL 12 /* the wait is 2^level times PLB's */
#define CALM_WAITS 8 /* so many waits without congestion forgive earlier moves */

/* Whether the round was congested. */
INLINE bool count_round(struct balance *balance, const struct bpf_tcp_sock *tcp)
{
	__u32 delivered = tcp->delivered - balance->delivered;
	__u32 marked = tcp->delivered_ce - balance->delivered_ce;
	__u32 ceded = balance->window > tcp->snd_ssthresh ? balance->window - tcp->snd_ssthresh : 0;

	balance->delivered += delivered;
	balance->delivered_ce += marked;
	balance->window = tcp->snd_cwnd;
	if (marked && 2 * marked >= delivered) {
		if (!balance->congested++)
			balance->jitter = bpf_get_prandom_u32() % 256;
		balance->calm = 0;
		if (balance->grace < GRACE_PER_SEGMENT * ceded)
			balance->grace = GRACE_PER_SEGMENT * ceded;
		return true;
	}
	if (balance->grace) {
		balance->grace--;
	} else {
		balance->congested = 0;
		if (++balance->calm > CALM_WAITS * BUSY_ROUNDS << balance->level)
			balance->level = 0;
	}
	return false;
}

INLINE bool is_due(const struct balance *balance, bool idle)
{
	__u32 rounds = (idle ? IDLE_ROUNDS : BUSY_ROUNDS) << balance->level;

	return balance->congested >= rounds + rounds * balance->jitter / 128 &&
	       bpf_ktime_get_ns() >= balance->paused_until;
}

/* The kernel calls this once per round trip. */
INLINE void on_round(struct bpf_sock_ops *ops, struct bpf_sock *sk, struct connection *connection,
		     const struct bank *bank)
{
	struct balance *balance = &connection->balance;
	const struct bpf_tcp_sock *tcp = bpf_tcp_sock(sk);

	if (!tcp || connection->marking != BY_ROW)
		return;
	/* Never in a round without marks: it may be the first since the other flow left. */
	if (!count_round(balance, tcp) || !is_due(balance, !tcp->packets_out))
		return;
	balance->congested = 0;
	if (balance->level < MAX_LEVEL)
		balance->level += balance->level < GENTLE_LEVELS ? 1 : 2;
	if (bank->rows > 1) {
		repath(connection, bank, CONGESTION, false, 0);
	} else {
		/* Without offset rows only chance is left: a new flow label, as in PLB. */
		ops->sk_txhash = bpf_get_prandom_u32() ?: 1;
		report_move(&connection->course, &connection->tuple, CONGESTION, 0);
	}
}
