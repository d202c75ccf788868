/* Applies the policy to a connection, and tells the daemon. Nothing here waits for the daemon. */
#pragma once

#include "health.h"

/* A peer that so many re-paths did not reach is probably dead: go on at one a second. */
#define RATE_LIMIT_TIMEOUTS 4
/* A soft pin sits out one timeout, which may be spurious. */
#define UNPIN_TIMEOUTS 2
#define BALANCE_PAUSE (60 * SECOND)

GLOBAL int emit_event(const struct tuple *tuple, struct event *event)
{
	if (!tuple || !event)
		return 0;
	event->tuple = *tuple;
	event->time = bpf_ktime_get_ns();
	if (bpf_ringbuf_output(&events, event, sizeof(*event), 0))
		COUNT(events_dropped);
	return 0;
}

/* A move is counted and told of only when a packet carries it: see `report_move`. */
INLINE void note_move(struct path_state *path, enum cause cause, __u8 old_row)
{
	if (!path->unsent_cause)
		path->unsent_from = old_row;
	path->unsent_cause = cause;
}

GLOBAL int report_move(struct path_state *path, const struct tuple *tuple)
{
	const struct settings *set = ONLY(settings);

	if (!path || !set)
		return 0;
	__u64 cause = path->unsent_cause;

	path->unsent_cause = NO_CAUSE;
	OPAQUE(cause);
	if (!cause || cause >= CAUSES || set->marks_erased)
		return 0;
	struct event event = {
		.kind = cause == PEER ? FOLLOW : REPATH,
		.cause = cause,
		.old_row = path->unsent_from,
		.new_row = path->end.row,
	};

	COUNT_BY(moves[cause], 1);
	path->follows += event.kind == FOLLOW;
	path->repaths += event.kind == REPATH;
	return emit_event(tuple, &event);
}

INLINE enum cause cause_of(enum reaction reaction)
{
	return reaction == FOLLOWED ? PEER : reaction == RETURNED ? RETURN : DUPLICATE;
}

INLINE bool has_moved(const struct path_state *path)
{
	return path->repaths || path->follows;
}

/* Over `path.end`, since ingress runs without the socket's lock. An LRU map can hold none. */
INLINE struct lock *lock_of(const struct path_state *path)
{
	return bpf_map_lookup_elem(&locks, &(__u32){path->hash % LOCKS});
}

COLD void report_recovery(struct connection *connection)
{
	__u64 duration = bpf_ktime_get_ns() - connection->waiting_since, bucket = 0;

	if ((__s64)duration < 0) /* a paced packet's time may lie ahead */
		duration = 0;
	struct event event = {
		.duration = duration,
		.kind = RECOVERY,
		.cause = connection->stalled_by,
		.old_row = connection->path.end.previous_row,
		.new_row = connection->path.end.row,
	};

#pragma unroll
	for (int bound = 0; bound < RECOVERY_BUCKETS - 1; bound++)
		bucket += ((SECOND / 1000 << bound) - duration) >> 63;
	COUNT(recoveries[within(bucket, RECOVERY_BUCKETS)]);
	COUNT_BY(recovery_ns, duration);
	connection->recovery_ns = duration;
	connection->stalled_by = NO_CAUSE;
	emit_event(&connection->tuple, &event);
}

/* Load balancing must not lead back onto a path that has just been found dead. */
INLINE void pause_balancing(struct connection *connection, __u64 now)
{
	connection->balance.congested_rounds = 0;
	connection->balance.paused_until =
		now + BALANCE_PAUSE + bpf_get_prandom_u32() % 1024 * (BALANCE_PAUSE / 1024);
}

/* `snd_una` is given if a timer asks, and old data may then keep the connection in place. */
COLD bool repath(struct connection *connection, const struct bank *bank, enum cause cause,
		 bool timer, __u32 snd_una)
{
	struct path_state *path = &connection->path;

	if (bank->path_health && is_cornered(path, &connection->tuple, bank)) {
		if (cause != APPLICATION && connection->consecutive_timeouts < OVERRULING_TIMEOUTS)
			return false;
		overrule(path, &connection->tuple);
	}
	struct lock *lock = lock_of(path);
	struct choices choices = choices_of(path, bank);

	if (!lock)
		return false;
	bpf_spin_lock(&lock->lock);
	__u8 old_row = path->end.row;

	path->end.has_old_data &= timer;
	enum reaction reaction = on_timeout(&path->end, &choices, snd_una);

	bpf_spin_unlock(&lock->lock);
	if (reaction == STAYED)
		return false;
	note_move(path, cause, old_row);
	return true;
}

INLINE bool is_soft(const struct connection *connection)
{
	return connection->marking == BY_SOFT_PIN || connection->marking == BY_SUBFLOW;
}

/* Gives up a hop row for good; the connection fails over like any other from here on. */
INLINE void unpin(struct connection *connection, enum cause cause)
{
	connection->unpinned = true;
	connection->marking = BY_ROW;
	note_move(&connection->path, cause, NO_ROW);
}

/* A timer has found that the peer does not answer. */
COLD void on_stall(struct connection *connection, const struct bank *bank, enum cause cause,
		   __u32 snd_una)
{
	__u64 now = bpf_ktime_get_ns();

	connection->consecutive_timeouts++;
	if (cause != LOSS_PROBE)
		pause_balancing(connection, now);
	if (is_soft(connection) && connection->consecutive_timeouts >= UNPIN_TIMEOUTS)
		unpin(connection, cause);
	else if (connection->marking != BY_ROW)
		return;
	else if (connection->consecutive_timeouts > RATE_LIMIT_TIMEOUTS &&
		 now - connection->moved_at < SECOND)
		return;
	else if (!repath(connection, bank, cause, true, snd_una))
		return;
	const struct settings *set = ONLY(settings);

	connection->moved_at = now;
	if (!set || set->marks_erased)
		return;
	if (!connection->stalled_by)
		COUNT(flows_hit);
	connection->stalled_by = cause;
}
