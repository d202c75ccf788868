"""What runs in a lab: programs on a node (`node.py`), and daemons beside it (`daemons.py`)."""
