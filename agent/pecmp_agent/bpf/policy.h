/*
 * When one end of a TCP connection changes row, and so path: a sender moves on a timeout, and a
 * receiver follows the peer or, if duplicates show that its ACKs are lost, moves too.
 *
 * Read policy.py first: it explains the rules and every field, by the same names and in the same
 * sequence. A test holds the two to the same results.
 */
#pragma once

#include <pecmp/helpers.h>

#define MAX_ROWS 64
#define NO_ROW 0xff
#define MAX_WINDOW (1 << 30)
#define REORDER_TICKS (1 << 24)

struct end {
	__u64 abandoned_rows;
	__u32 peer_tsval;
	__u32 old_data_until;
	__u32 duplicate_seq;
	__u32 duplicates_until;
	__u32 first_tsval;
	__u32 previous_first_tsval;
	__u8 row;
	__u8 peer_row;
	__u8 previous_row;
	bool peer_has_agent;
	bool has_old_data; /* false where Python has None for old_data_until */
	bool awaiting_ack;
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
	__u32 row, tsval, seq, length, ack, tsecr, predates_move;
};

enum data { DATA_NEW, DATA_DUPLICATE, DATA_REPEATED };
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

/* With `successor` written out. */
INLINE enum reaction move(struct end *end, const struct choices *choices)
{
	__u64 rows = choices->successors[row_index(end->row)], best = rows;

	if (!rows)
		return STAYED;
	if (end->previous_row < choices->rows)
		best &= choices->successors[row_index(end->previous_row)];
	__u8 row = pick(best ?: (rows & ~row_bit(end->previous_row)) ?: rows, choices->hash);

	if (row == end->row)
		return STAYED;
	end->abandoned_rows |= row_bit(end->row);
	end->previous_row = end->row;
	end->row = row;
	end->has_old_data = false;
	end->awaiting_ack = true;
	end->previous_first_tsval = end->first_tsval;
	end->first_tsval = 0;
	return MOVED;
}

/* The test of on_send; egress.h reads the timestamp only if it holds. */
INLINE bool needs_first_tsval(const struct end *end)
{
	return end->awaiting_ack && !end->first_tsval;
}

INLINE enum reaction on_timeout(struct end *end, const struct choices *choices, __u32 snd_una)
{
	if (end->has_old_data && before(snd_una, end->old_data_until)) {
		end->has_old_data = false;
		return STAYED;
	}
	return move(end, choices);
}

INLINE bool is_reordered(const struct end *end, const struct segment *segment)
{
	if (segment->tsval == end->peer_tsval)
		return segment->row == end->previous_row && end->previous_row != end->peer_row;
	return end->peer_tsval && end->peer_tsval - segment->tsval < REORDER_TICKS;
}

INLINE enum data classify(struct end *end, const struct window *window,
			  const struct segment *segment)
{
	__u32 last = end->duplicate_seq, until = end->duplicates_until, seq = segment->seq;

	if (likely(before(window->rcv_nxt, seq + segment->length)))
		return DATA_NEW;
	if (seq == last && last != until)
		return DATA_REPEATED;
	end->duplicate_seq = seq;
	if (before(last, seq) && before(seq, until))
		return DATA_NEW;
	end->duplicates_until = window->rcv_nxt;
	return DATA_DUPLICATE;
}

INLINE void note_old_data(struct end *end, const struct window *window)
{
	end->has_old_data = window->snd_una != window->snd_nxt;
	end->old_data_until = window->snd_nxt;
}

INLINE enum reaction follow_or_move(struct end *end, const struct choices *choices,
				    const struct window *window, const struct segment *segment)
{
	bool peer_moved = segment->row != end->peer_row, same_row = segment->row == end->row;

	if (is_reordered(end, segment) || (peer_moved && !same_row && !segment->length))
		return STAYED;
	end->peer_tsval = segment->tsval;
	end->peer_row = segment->row;
	end->peer_has_agent |= peer_moved;
	if (peer_moved && same_row)
		end->abandoned_rows = 0;
	if (end->has_old_data && !before(window->snd_una, end->old_data_until))
		end->has_old_data = false;
	if (!segment->length)
		return STAYED;

	enum data data = classify(end, window, segment);
	bool acks_lost = data != DATA_NEW;

	if (choices->symmetric && segment->row != NO_ROW) {
		bool peer_lags = end->abandoned_rows & row_bit(segment->row);
		bool follow = data == DATA_NEW ? peer_moved && !peer_lags : end->peer_has_agent;

		if (follow && !same_row) {
			end->previous_row = end->row;
			end->row = segment->row;
			end->abandoned_rows = 0;
			note_old_data(end, window);
			return FOLLOWED;
		}
		acks_lost = data == DATA_REPEATED && !peer_moved;
	}
	if (!acks_lost || segment->predates_move || move(end, choices) == STAYED)
		return STAYED;
	note_old_data(end, window);
	return MOVED;
}

INLINE bool echoes_previous_row(const struct end *end, const struct segment *segment)
{
	if (!end->previous_first_tsval || !segment->tsecr ||
	    before(segment->tsecr, end->previous_first_tsval))
		return false;
	return !end->first_tsval || before(segment->tsecr, end->first_tsval);
}

/* Whether on_segment would do no more than note the timestamp, which needs no lock. */
INLINE bool is_uneventful(const struct end *end, const struct window *window,
			  const struct segment *segment)
{
	return segment->row == end->peer_row && !end->awaiting_ack && !end->has_old_data &&
	       segment->seq - window->rcv_nxt < MAX_WINDOW &&
	       !before(segment->tsval, end->peer_tsval);
}

INLINE enum reaction on_segment(struct end *end, const struct choices *choices,
				const struct window *window, const struct segment *segment)
{
	if (unlikely(end->awaiting_ack) && before(window->snd_una, segment->ack)) {
		bool go_back = echoes_previous_row(end, segment) && !choices->symmetric;
		__u8 row = end->row;

		end->awaiting_ack = false;
		end->first_tsval = end->previous_first_tsval = 0;
		if (go_back && end->previous_row < choices->rows) {
			end->row = end->previous_row;
			end->previous_row = row;
			note_old_data(end, &(struct window){segment->ack, window->snd_nxt});
			return RETURNED;
		}
	}
	return follow_or_move(end, choices, window, segment);
}
