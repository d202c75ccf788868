/* A connection before it has a full socket, and after. Only one that is in trouble has an entry. */
#pragma once

#include "packet.h"
#include "recent.h"
#include "repath.h"

static const struct minisock blank_minisock;

/* `key` is on the stack. */
INLINE struct minisock *new_minisock(const struct tuple *key)
{
	bpf_map_update_elem(&minisocks, key, &blank_minisock, BPF_ANY);
	return bpf_map_lookup_elem(&minisocks, key);
}

INLINE struct minisock *begin_handshake(const struct bank *bank, const struct tuple *key, __u32 seq)
{
	struct minisock *minisock = is_eligible(bank, key) ? new_minisock(key) : NULL;

	if (minisock) {
		init_path(&minisock->path, bank, key);
		minisock->syn_seq = seq;
		minisock->handshake = true;
	}
	return minisock;
}

GLOBAL int on_syn(const struct bank *bank, const struct tuple *tuple, const struct segment *syn,
		  __u32 code)
{
	if (!bank || !tuple || !syn)
		return 0;
	const struct tuple *key = ON_STACK(tuple);
	struct minisock *minisock = bpf_map_lookup_elem(&minisocks, key);
	bool known = minisock && minisock->handshake;
	bool again = (known && minisock->syn_seq == syn->seq) || was_answered(tuple, syn);

	if (minisock && !(known && again)) { /* an earlier connection's */
		bpf_map_delete_elem(&minisocks, key);
		minisock = NULL;
	}
	if (!minisock && (again || is_other_row(bank, tuple, code)))
		minisock = begin_handshake(bank, key, syn->seq);
	if (likely(!minisock))
		return 0;
	struct path_state *path = &minisock->path;

	update_path(path, bank, tuple);
	struct segment segment = {row_of_code(bank, code), syn->tsval, syn->seq, .length = 1};
	struct choices choices = choices_of(path, bank);
	struct window window = {.rcv_nxt = syn->seq + again};
	__u8 old_row = path->end.row;

	minisock->syn_unanswered = true;
	enum reaction reaction = follow_or_move(&path->end, &choices, &window, &segment);

	if (reaction != STAYED)
		note_move(path, cause_of(reaction), old_row);
	return 0;
}

/* A SYN-ACK, or what a closed connection still sends. False if it has no entry. */
GLOBAL int mark_by_minisock(struct __sk_buff *skb, const struct bank *bank,
			    struct egress_packet *packet)
{
	if (!bank || !packet)
		return false;
	const struct tuple *key = ON_STACK(&packet->tuple);
	struct minisock *minisock = bpf_map_lookup_elem(&minisocks, key);
	bool syn_ack = (packet->flags & (TCP_SYN | TCP_ACK)) == (TCP_SYN | TCP_ACK);

	if (syn_ack && minisock && !minisock->handshake)
		minisock = NULL;
	if (syn_ack && note_syn_ack(key, packet->ack) && !minisock &&
	    bpf_skb_under_cgroup(skb, &scope_cgroup, 0))
		minisock = begin_handshake(bank, key, packet->ack - 1);
	if (likely(!minisock))
		return false;
	struct path_state *path = &minisock->path;

	update_path(path, bank, key);
	if (syn_ack) {
		struct choices choices = choices_of(path, bank);

		/* This SYN-ACK answers no SYN, so its timer has expired. */
		if (!minisock->syn_unanswered && move(&path->end, &choices) == MOVED)
			note_move(path, TIMEOUT, path->end.previous_row);
		minisock->syn_unanswered = false;
	}
	if (path->unsent_cause)
		report_move(path, key);
	packet->route = path->route;
	packet->insists = has_moved(path);
	set_row(packet, bank, path->end.row);
	packet->may_detour = !path->repaths; /* it has no second timeout to overrule a finding by */
	return true;
}

/* What TIME_WAIT sends has no socket of ours, yet must avoid the dead path too. */
COLD void outlive_socket(const struct connection *connection)
{
	if (!has_moved(&connection->path) && !connection->path.end.row)
		return;
	struct minisock *minisock = new_minisock(ON_STACK(&connection->tuple));

	if (minisock)
		minisock->path = connection->path;
}
