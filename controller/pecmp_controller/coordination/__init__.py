"""Runs rollouts against the clock, the store and the nodes. Start with `coordinator`."""
