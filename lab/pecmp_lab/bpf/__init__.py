"""The programs that drop, delay and record packets. `flow_records.py` reads what they saw."""
