"""The rollout protocol, without I/O. Start with `phases`; `machine` moves between them."""
