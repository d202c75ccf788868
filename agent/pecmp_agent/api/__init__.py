"""The local API, by which applications reach their host's agent. Start at `protocol.py`."""
