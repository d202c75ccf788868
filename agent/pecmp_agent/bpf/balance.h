/*
 * Load balancing on ECN, by PLB's rule: move after enough congested rounds in a row, and sooner
 * with nothing in flight. Three additions:
 *
 * - Reno and CUBIC answer a mark by emptying the queue, so their congested rounds never follow one
 *   another. The rounds in which they win their window back count neither way.
 * - Flows that collide see the same marks. Each waits a random while, so that one goes first.
 * - A move doubles the wait for the next, and later quadruples it, so that flows settle where every
 *   path is full.
 *
 * PLAIN_PLB, a baseline, leaves out the last two.
 */
#pragma once

#include "repath.h"

#define PLAIN_PLB 2
#define BUSY_ROUNDS 12
#define IDLE_ROUNDS 3
#define REGROWTH_PER_SEGMENT 4 /* twice the rounds that CUBIC needs to regain one */
#define GENTLE_BACKOFF 2
#define MAX_BACKOFF 12 /* the wait is 2^backoff times PLB's */
#define CALM_WAITS 8 /* so many waits without congestion forgive earlier moves */

/* Whether the round was congested. */
INLINE bool count_round(struct balance *balance, const struct bpf_tcp_sock *tcp)
{
	__u32 delivered = tcp->delivered - balance->delivered;
	__u32 marked = tcp->delivered_ce - balance->delivered_ce;
	__u32 cwnd_cut = balance->cwnd > tcp->snd_ssthresh ? balance->cwnd - tcp->snd_ssthresh : 0;

	balance->delivered += delivered;
	balance->delivered_ce += marked;
	balance->cwnd = tcp->snd_cwnd;
	if (marked && 2 * marked >= delivered) {
		if (!balance->congested_rounds++)
			balance->jitter = bpf_get_prandom_u32() % 256;
		balance->calm_rounds = 0;
		if (balance->regrowth_rounds < REGROWTH_PER_SEGMENT * cwnd_cut)
			balance->regrowth_rounds = REGROWTH_PER_SEGMENT * cwnd_cut;
		return true;
	}
	if (balance->regrowth_rounds) {
		balance->regrowth_rounds--;
	} else {
		balance->congested_rounds = 0;
		if (++balance->calm_rounds > CALM_WAITS * BUSY_ROUNDS << balance->backoff)
			balance->backoff = 0;
	}
	return false;
}

INLINE bool is_due(const struct balance *balance, bool idle)
{
	__u32 rounds = (idle ? IDLE_ROUNDS : BUSY_ROUNDS) << balance->backoff;

	return balance->congested_rounds >= rounds + rounds * balance->jitter / 128 &&
	       bpf_ktime_get_ns() >= balance->paused_until;
}

/* The kernel calls this once per round trip. */
INLINE void on_round(struct bpf_sock_ops *ops, struct bpf_sock *sk, struct connection *connection,
		     const struct bank *bank)
{
	struct balance *balance = &connection->balance;
	const struct bpf_tcp_sock *tcp = bpf_tcp_sock(sk);
	const struct settings *set = ONLY(settings);

	if (!tcp || !set || connection->marking != BY_ROW)
		return;
	if (set->balance == PLAIN_PLB)
		balance->jitter = balance->backoff = 0;
	/* Never in a round without marks: it may be the first since the other flow left. */
	if (!count_round(balance, tcp) || !is_due(balance, !tcp->packets_out))
		return;
	balance->congested_rounds = 0;
	if (balance->backoff < MAX_BACKOFF)
		balance->backoff += balance->backoff < GENTLE_BACKOFF ? 1 : 2;
	if (bank->rows > 1) {
		repath(connection, bank, CONGESTION, false, 0);
	} else {
		/* Without offset rows only chance is left: a new flow label, as in PLB. */
		ops->sk_txhash = bpf_get_prandom_u32() ?: 1;
		note_move(&connection->path, CONGESTION, 0);
	}
}
