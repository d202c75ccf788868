"""Breaks a lab. `kinds.py` describes each fault, and `injection.py` puts it in and takes it out."""

from pecmp_lab.faults.kinds import Blackhole, Down, Fault, Flap, Loss, Rate
from pecmp_lab.setup.ports import End

__all__ = ["Blackhole", "Down", "End", "Fault", "Flap", "Loss", "Rate"]
