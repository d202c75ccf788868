/* pecmp_agent.policy, function for function. A test holds the two to the same results. */
#pragma once

#include <pecmp/helpers.h>

#define MAX_ROWS 64
#define NO_ROW 0xff
#define MAX_WINDOW (1 << 30)
#define LATE_TICKS (1 << 24)

struct end {
	__u64 left;
	__u32 heard;
	__u32 untried;
	__u32 duplicate;
	__u32 duplicate_stop;
	__u32 since;
	__u32 fled_since;
	__u8 row;
	__u8 peer_row;
	__u8 fled;
	bool peer_moves;
	bool has_untried;
	bool searching;
};

struct choices {
	const __u64 *successors; /* MAX_ROWS bit sets */
	__u32 rows;
	__u32 hash;
	bool symmetric;
};

struct window {
	__u32 snd_una, snd_nxt, rcv_nxt;
};

struct segment {
	__u32 row, stamp, seq, length, ack, echo, crossed;
};

enum copy { COPY_NEW, COPY_DUPLICATE, COPY_REPEATED };
enum reaction { STAYED, FOLLOWED, MOVED, RETURNED };

INLINE bool before(__u32 one, __u32 other)
{
	return (__s32)(one - other) < 0;
}

INLINE __u64 row_bit(__u32 row)
{
	return row < MAX_ROWS ? 1ull << row : 0;
}

INLINE __u32 row_index(__u32 row)
{
	return within(row, MAX_ROWS);
}

/* One member of a set that is not empty. */
INLINE __u8 pick(__u64 rows, __u32 hash)
{
	__u32 skip = hash % __builtin_popcountll(rows), row = 0;

	/* A binary search without branches, which the verifier would have to multiply out. */
#pragma unroll
	for (__u32 half = MAX_ROWS / 2; half; half /= 2) {
		__u32 below = __builtin_popcountll(rows >> row & ((1ull << half) - 1));
		__u32 above = (below - skip - 1) >> 31;

		OPAQUE(above);
		row += above * half;
		skip -= above * below;
	}
	return row;
}

INLINE enum reaction move(struct end *end, const struct choices *choices)
{
	__u64 rows = choices->successors[row_index(end->row)], best = rows;

	if (!rows)
		return STAYED;
	if (end->fled < choices->rows)
		best &= choices->successors[row_index(end->fled)];
	__u8 row = pick(best ?: (rows & ~row_bit(end->fled)) ?: rows, choices->hash);

	if (row == end->row)
		return STAYED;
	end->left |= row_bit(end->row);
	end->fled = end->row;
	end->row = row;
	end->has_untried = false;
	end->searching = true;
	end->fled_since = end->since;
	end->since = 0;
	return MOVED;
}

INLINE bool awaits_stamp(const struct end *end)
{
	return end->searching && !end->since;
}

INLINE enum reaction on_timeout(struct end *end, const struct choices *choices, __u32 snd_una)
{
	if (end->has_untried && before(snd_una, end->untried)) {
		end->has_untried = false;
		return STAYED;
	}
	return move(end, choices);
}

INLINE bool is_late(const struct end *end, const struct segment *segment)
{
	if (segment->stamp == end->heard)
		return segment->row == end->fled && end->fled != end->peer_row;
	return end->heard && end->heard - segment->stamp < LATE_TICKS;
}

INLINE enum copy classify(struct end *end, const struct window *window,
			  const struct segment *segment)
{
	__u32 last = end->duplicate, stop = end->duplicate_stop, seq = segment->seq;

	if (likely(before(window->rcv_nxt, seq + segment->length)))
		return COPY_NEW;
	if (seq == last && last != stop)
		return COPY_REPEATED;
	end->duplicate = seq;
	if (before(last, seq) && before(seq, stop))
		return COPY_NEW;
	end->duplicate_stop = window->rcv_nxt;
	return COPY_DUPLICATE;
}

INLINE void excuse(struct end *end, const struct window *window)
{
	end->has_untried = window->snd_una != window->snd_nxt;
	end->untried = window->snd_nxt;
}

INLINE enum reaction hear(struct end *end, const struct choices *choices,
			  const struct window *window, const struct segment *segment)
{
	bool news = segment->row != end->peer_row, together = segment->row == end->row;

	if (is_late(end, segment) || (news && !together && !segment->length))
		return STAYED;
	end->heard = segment->stamp;
	end->peer_row = segment->row;
	end->peer_moves |= news;
	if (news && together)
		end->left = 0;
	if (end->has_untried && !before(window->snd_una, end->untried))
		end->has_untried = false;
	if (!segment->length)
		return STAYED;

	enum copy copy = classify(end, window, segment);
	bool unheard = copy != COPY_NEW;

	if (choices->symmetric && segment->row != NO_ROW) {
		bool echo = end->left & row_bit(segment->row);
		bool called = copy == COPY_NEW ? news && !echo : end->peer_moves;

		if (called && !together) {
			end->fled = end->row;
			end->row = segment->row;
			end->left = 0;
			excuse(end, window);
			return FOLLOWED;
		}
		unheard = copy == COPY_REPEATED && !news;
	}
	if (!unheard || segment->crossed || move(end, choices) == STAYED)
		return STAYED;
	excuse(end, window);
	return MOVED;
}

INLINE bool was_heard_on_fled_row(const struct end *end, const struct segment *segment)
{
	if (!end->fled_since || !segment->echo || before(segment->echo, end->fled_since))
		return false;
	return !end->since || before(segment->echo, end->since);
}

/* Whether on_segment would do no more than note the stamp, which needs no lock. */
INLINE bool is_routine(const struct end *end, const struct window *window,
		       const struct segment *segment)
{
	return segment->row == end->peer_row && !end->searching && !end->has_untried &&
	       segment->seq - window->rcv_nxt < MAX_WINDOW && !before(segment->stamp, end->heard);
}

INLINE enum reaction on_segment(struct end *end, const struct choices *choices,
				const struct window *window, const struct segment *segment)
{
	if (unlikely(end->searching) && before(window->snd_una, segment->ack)) {
		bool overshot = was_heard_on_fled_row(end, segment) && !choices->symmetric;
		__u8 row = end->row;

		end->searching = false;
		end->since = end->fled_since = 0;
		if (overshot && end->fled < choices->rows) {
			end->row = end->fled;
			end->fled = row;
			excuse(end, &(struct window){segment->ack, window->snd_nxt});
			return RETURNED;
		}
	}
	return hear(end, choices, window, segment);
}
