"""The programs that drop and record packets at a port. `flow_records.py` reads what they saw."""
