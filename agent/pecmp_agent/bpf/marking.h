/* Chooses the selector for a packet of a connection that has state. */
#pragma once

#include "packet.h"
#include "repath.h"
#include "steering.h"

/* Linux answers probes at most twice a second, so a shorter silence means nothing. */
#define PROBE_TIMEOUT SECOND

/* Why TCP sends a segment. */
enum purpose { OTHER, FIRST_IN_FLIGHT, AFTER_TIMEOUT, TAIL_PROBE, WINDOW_PROBE };

/* Or a keepalive probe, which looks the same. Some systems put an old byte in it. */
INLINE bool is_window_probe(const struct egress_packet *packet, __u32 snd_una)
{
	return packet->length <= 1 && packet->seq == snd_una - 1 && packet->flags == TCP_ACK;
}

/* Runs in time for the segment to take the new row. */
INLINE void on_tcp_send(struct connection *connection, const struct bank *bank,
			const struct egress_packet *packet, enum purpose purpose, __u32 snd_una,
			__u64 now)
{
	enum cause cause = NO_CAUSE;

	if (!connection->protected)
		return;
	if (packet->length)
		connection->sent_at = now;
	if (purpose == FIRST_IN_FLIGHT) {
		connection->waiting_since = now;
	} else if (purpose == AFTER_TIMEOUT) {
		connection->timeouts++;
		COUNT(timeouts);
		cause = TIMEOUT;
	} else if (purpose == TAIL_PROBE && !connection->consecutive_timeouts) {
		cause = LOSS_PROBE;
	} else if (purpose == WINDOW_PROBE) {
		if (!connection->probed_at)
			connection->probed_at = connection->waiting_since = now;
		else if (now - connection->probed_at > PROBE_TIMEOUT)
			cause = SILENCE;
	}
	if (unlikely(cause))
		on_stall(connection, bank, cause, snd_una);
}

/* Fills in `packet->hop`, unless it returns BY_ROW. `hop_index` is optional. */
INLINE enum marking steer(const struct bank *bank, struct egress_packet *packet, __u32 steering_id,
			  __u32 *hop_index)
{
	const struct live *now = ONLY(live);

	if (likely(!steering_id && (!now || !now->has_rules)))
		return BY_ROW;
	struct hop hop = {};
	enum marking marking = find_hop(bank->number, &packet->tuple, steering_id, hop_index, &hop);

	/* The fragments of a datagram stay together. */
	if (marking == BY_ROW || (marking == BY_SPRAY && packet->flow.fragment))
		return BY_ROW;
	packet->hop = hop;
	packet->stamp = packet->covered = packet->insists = true;
	return marking;
}

/* The first step: catches up with the tables and the settings. False if it is not the fabric's. */
INLINE bool begin_marking(struct __sk_buff *skb, const struct settings *set,
			  const struct bank *bank, struct egress_packet *packet,
			  struct connection *connection, __u32 steering_id)
{
	update_connection(connection, bank);
	if (likely(is_tcp(packet)))
		packet->route = connection->path.route;
	else
		find_route(bank->number, &packet->tuple, &packet->route);
	if (unlikely(connection->generation != set->generation)) {
		bool covered = is_tcp(packet) && covers(skb, set, packet);

		if (connection->protected && !covered)
			connection->path.end.row = connection->path.unsent_cause = 0;
		connection->protected = covered;
		connection->generation = set->generation;
	}
	if (!packet->route.exists)
		return false;
	if (!steering_id && connection->subflow)
		steering_id = SUBFLOW_STEERING_ID;
	if (connection->unpinned)
		steering_id = 0;
	packet->covered |= connection->protected;
	connection->marking = packet->off_limits
				      ? BY_APPLICATION
				      : steer(bank, packet, steering_id, &connection->hop_index);
	return true;
}

/* The last step, after whatever may move the connection. */
INLINE void finish_marking(struct __sk_buff *skb, const struct bank *bank,
			   struct egress_packet *packet, struct connection *connection)
{
	struct path_state *path = &connection->path;
	__u32 row = path->end.row;

	if (connection->marking != BY_ROW || !packet->covered) {
		path->unsent_cause = NO_CAUSE;
		return;
	}
	if (unlikely(path->unsent_cause))
		report_move(path, &connection->tuple);
	if (unlikely(needs_first_tsval(&path->end)))
		path->end.first_tsval = tsval_of(skb, packet);
	if (unlikely(bank->aging_count)) {
		row = age_of(bank, connection->bytes_sent);
		connection->bytes_sent += skb->len;
	}
	packet->insists = has_moved(path);
	packet->overruled = path->overruled;
	set_row(packet, bank, row);
}
