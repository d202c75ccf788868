"""A host's connections, and whether each can fail over. Start at `census.py`."""
