"""A fabric in network namespaces, with faults, workloads and experiments."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pecmp_lab.faults import Blackhole, Down, Fault, Flap, Loss, Rate
    from pecmp_lab.lab import Lab, running_lab
    from pecmp_lab.node import Node
    from pecmp_lab.options import LabOptions

__all__ = [
    "Blackhole",
    "Down",
    "Fault",
    "Flap",
    "Lab",
    "LabOptions",
    "Loss",
    "Node",
    "Rate",
    "running_lab",
]

_MODULES = {"Lab": "lab", "running_lab": "lab", "Node": "node", "LabOptions": "options"}


def __getattr__(name: str) -> Any:
    """Imports on demand, because pytest loads this package in every run."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES.get(name, 'faults')}"), name)
