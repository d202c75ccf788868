/* Applies the policy to a connection, and tells the daemon. Nothing here waits for the daemon. */
#pragma once

#include "table.h"

/* Out of line, so that the code which every packet runs stays small. */
#define COLD static __attribute__((noinline))

/* A peer that so many re-paths did not reach is probably dead: go on at one a second. */
#define EAGER_STRIKES 4
/* A soft pin sits out one timeout, which may be spurious. */
#define RELEASE_STRIKES 2
#define BALANCE_PAUSE (60 * SECOND)

GLOBAL int publish(const struct tuple *tuple, struct event *event)
{
	if (!tuple || !event)
		return 0;
	event->tuple = *tuple;
	event->time = bpf_ktime_get_ns();
	if (bpf_ringbuf_output(&events, event, sizeof(*event), 0))
		COUNT(events_dropped);
	return 0;
}

GLOBAL int report_move(struct course *course, const struct tuple *tuple, __u64 cause, __u32 old_row)
{
	if (!course || cause >= CAUSES)
		return 0;
	struct event event = {
		.kind = cause == PEER ? FOLLOW : REPATH,
		.cause = cause,
		.old_row = old_row,
		.new_row = course->end.row,
	};

	course->follows += cause == PEER;
	course->repaths += cause != PEER;
	COUNT_BY(moves[cause], 1);
	return publish(tuple, &event);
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
		.old_row = connection->course.end.fled,
		.new_row = connection->course.end.row,
	};

#pragma unroll
	for (int bound = 0; bound < RECOVERY_BUCKETS - 1; bound++)
		bucket += ((SECOND / 1000 << bound) - duration) >> 63;
	COUNT(recoveries[within(bucket, RECOVERY_BUCKETS)]);
	COUNT_BY(recovery_ns, duration);
	connection->recovery_ns = duration;
	connection->stalled_by = NO_CAUSE;
	publish(&connection->tuple, &event);
}

/* Load balancing must not lead back onto a path that has just been found dead. */
INLINE void pause_balancing(struct connection *connection, __u64 now)
{
	connection->balance.congested = 0;
	connection->balance.paused_until =
		now + BALANCE_PAUSE + bpf_get_prandom_u32() % 1024 * (BALANCE_PAUSE / 1024);
}

/* `snd_una` is given if a timer asks, in which case the policy may excuse the row. */
COLD bool repath(struct connection *connection, const struct bank *bank, enum cause cause,
		 bool timer, __u32 snd_una)
{
	struct course *course = &connection->course;
	struct choices choices = choices_of(course, bank);

	bpf_spin_lock(&connection->lock);
	__u8 old_row = course->end.row;

	course->end.has_untried &= timer;
	enum reaction reaction = on_timeout(&course->end, &choices, snd_una);

	bpf_spin_unlock(&connection->lock);
	if (reaction == STAYED)
		return false;
	report_move(course, &connection->tuple, cause, old_row);
	return true;
}

INLINE bool is_soft(const struct connection *connection)
{
	return connection->marking == BY_SOFT_PIN || connection->marking == BY_SUBFLOW;
}

/* Gives up a hop row for good; the connection fails over like any other from here on. */
INLINE void release(struct connection *connection, enum cause cause)
{
	connection->released = true;
	connection->marking = BY_ROW;
	report_move(&connection->course, &connection->tuple, cause, NO_ROW);
}

/* A timer has found that the peer does not answer. */
COLD void on_stall(struct connection *connection, const struct bank *bank, enum cause cause,
		   __u32 snd_una)
{
	__u64 now = bpf_ktime_get_ns();

	connection->strikes++;
	if (cause != LOSS_PROBE)
		pause_balancing(connection, now);
	if (is_soft(connection) && connection->strikes >= RELEASE_STRIKES)
		release(connection, cause);
	else if (connection->marking != BY_ROW)
		return;
	else if (connection->strikes > EAGER_STRIKES && now - connection->moved_at < SECOND)
		return;
	else if (!repath(connection, bank, cause, true, snd_una))
		return;
	connection->moved_at = now;
	if (!connection->stalled_by)
		COUNT(flows_hit);
	connection->stalled_by = cause;
}
