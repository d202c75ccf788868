"""Builds a lab, and removes it. Start at `startup.py`, whose steps `Lab.up` takes in turn."""
