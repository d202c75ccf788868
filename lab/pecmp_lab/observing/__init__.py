"""Watches a running lab: paths (`recorder.py`), frames (`capture.py`) and daemons' metrics."""
